"""What the user states of some assets, in place of what a calibration would find."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from osmhedge.inputs.assets import Dividend, Underlying


@dataclass(frozen=True)
class Given:
    spots: Mapping[str, float] = field(default_factory=dict)
    dividends: Mapping[str, tuple[Dividend, ...]] = field(default_factory=dict)

    def applied(self, asset: Underlying) -> Underlying:
        """The asset with any spot and discrete dividends that the user gave for it."""
        stated = {"spot": self.spots.get(asset.name), "discrete_dividends": self.dividends.get(asset.name)}
        return asset.model_validate(dict(asset) | {name: x for name, x in stated.items() if x is not None})
