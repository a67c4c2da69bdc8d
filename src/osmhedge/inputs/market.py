"""A market's parameters."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import Any, Literal

from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator

from osmhedge.inputs import dates
from osmhedge.inputs.assets import A_RATE, ASSET_KINDS, RateCurve, Underlying, as_asset
from osmhedge.inputs.correlation import ROUNDING, entry_faults, smallest_eigenvalue
from osmhedge.inputs.curves import Curve, Term, rate_faults
from osmhedge.inputs.errors import InputError, choices, listing, show
from osmhedge.inputs.limits import MAX_ASSETS
from osmhedge.inputs.record import Number, Record, build_each, plain
from osmhedge.inputs.smile_table import is_smile

Matrix = tuple[tuple[float, ...], ...]


def name_faults(model: str, names: Sequence[str]) -> Iterator[str]:
    """Faults in the number of a market's assets, and repeated names."""
    if not 1 <= len(names) <= MAX_ASSETS:
        yield f"assets has {len(names):,} entries; expected 1 to {MAX_ASSETS} assets"
    elif model in ASSET_KINDS and len(names) > (most := ASSET_KINDS[model].most):
        expected = "exactly one asset" if most == 1 else f"at most {most} assets"
        yield f"assets has {len(names)} entries; expected {expected} under the {model} model"
    for name, count in Counter(names).items():
        if count > 1:
            yield f"the asset name {name!r} is repeated; expected each asset once"


def correlation_faults(correlation: float | Matrix | None, names: Sequence[str]) -> Iterator[str]:
    """Why `correlation` is not that of assets with these names."""
    if correlation is None or not 1 <= len(names) <= MAX_ASSETS:
        return
    if isinstance(correlation, tuple):
        faults = list(entry_faults(correlation, names))
        yield from faults
        if not faults and (smallest := smallest_eigenvalue(correlation)) < -ROUNDING:
            yield (
                f"correlation is not positive semi-definite: its smallest eigenvalue is {smallest:.4g}; "
                "expected 0 or more. Correct it, or add `repair_correlation: true` to the market file to use "
                "the nearest valid matrix"
            )
    elif abs(correlation) > 1:
        yield f"correlation is {show(correlation)}; expected -1 to 1, such as 0.25 for 25%"
    elif (smallest := 1 + (len(names) - 1) * correlation) < -ROUNDING:
        yield (
            f"correlation is {show(correlation)}, not positive semi-definite for {len(names)} assets: "
            f"its smallest eigenvalue is {smallest:.4g}; expected at least {-1 / (len(names) - 1):.6g}"
        )


def _assets_are_distinct(model: str, assets: Sequence[Underlying]) -> Iterator[str]:
    return name_faults(model, [asset.name for asset in assets])


def _correlation_is_valid(correlation: float | Matrix | None, assets: Sequence[Underlying]) -> Iterator[str]:
    return correlation_faults(correlation, [asset.name for asset in assets])


def _rates_are_sound(rate: Term, borrow_rate: Term | None) -> Iterator[str]:
    yield from rate_faults("rate", rate)
    if borrow_rate is None:
        return
    yield from rate_faults("borrow_rate", borrow_rate)
    lending, borrowing = Curve.of(rate), Curve.of(borrow_rate)
    spread = borrowing - lending
    for knot in [knot for knot in spread.knots if spread.at(knot) < -1e-12][:1]:
        when = "" if spread.is_flat else f"as a forward after {knot:.4g} years, "
        borrowed, lent = show(borrowing.at(knot)), show(lending.at(knot))
        yield f"{when}borrow_rate is {borrowed}; expected at least the rate, {lent}"


def smile_faults(rate: Term, assets: Sequence[Underlying]) -> Iterator[str]:
    for asset in (asset for asset in assets if len(assets) <= MAX_ASSETS and asset.smile):
        from osmhedge.calibration.smiles.review import faults_of  # SciPy is slow to import.

        yield from faults_of(asset, rate)


class Market(Record):
    """Assets, their correlation and the interest rates."""

    model: str = Field(default="black_scholes", description="black_scholes or heston")
    valuation_date: date | None = Field(default=None, description="a date, such as 2027-01-04")
    rate: RateCurve
    borrow_rate: RateCurve | None = Field(default=None, description=f"{A_RATE}, or a curve of them")
    assets: tuple[SerializeAsAny[Underlying], ...] = Field(description="a list of assets")
    correlation: Number | tuple[tuple[Number, ...], ...] | None = Field(
        default=None, description="one number, or a matrix of numbers, from -1 to 1"
    )
    """The correlation is None if nobody gave one. Whatever would depend on it is then refused."""
    scheme: Literal["qe", "reflected_euler"] = Field(default="qe", description="qe or reflected_euler")
    """How Heston's variance is stepped."""
    extrapolation: Literal["constant", "widening"] = Field(
        default="constant", description="constant or widening"
    )
    """How a local vol goes on after its table's last expiry."""

    _rules = (_rates_are_sound, _assets_are_distinct, _correlation_is_valid, smile_faults)
    _curves = ("rate", "borrow_rate")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(asset.name for asset in self.assets)

    @property
    def title(self) -> str:
        return "local vol" if self.smiles else ASSET_KINDS[self.model].title

    @property
    def smiles(self) -> set[str]:
        """The assets that have a local vol."""
        return {asset.name for asset in self.assets if asset.smile}

    @property
    def other_factors(self) -> dict[str, tuple[float, float]]:
        """The risk factors that are not traded: today's level of each, and a standard rise in it."""
        return {f"{a.name}.{name}": factor for a in self.assets for name, factor in a.other_factors.items()}

    @property
    def factors(self) -> tuple[str, ...]:
        """The risk factors: the spots in order, then any that are not traded."""
        return (*self.names, *self.other_factors)

    @property
    def levels(self) -> tuple[float, ...]:
        """Today's level of each risk factor, in the order of `factors`."""
        return (*(asset.spot for asset in self.assets), *(level for level, _ in self.other_factors.values()))

    @property
    def drifts(self) -> tuple[float, ...]:
        """Each price's real-world drift today."""
        rate = Curve.of(self.rate).at(0)
        return tuple(rate - Curve.of(a.dividend).at(0) if a.drift is None else a.drift for a in self.assets)

    @property
    def spread(self) -> Curve:
        """What borrowing costs above the rate."""
        return Curve.of(self.rate if self.borrow_rate is None else self.borrow_rate) - Curve.of(self.rate)

    @property
    def has_spread(self) -> bool:
        return any(self.spread.forwards)

    @property
    def changes_with_time(self) -> bool:
        """Whether there is a discrete dividend, a table of vols, or a curve that is not flat."""
        terms = [getattr(record, name) for record in (self, *self.assets) for name in record._curves]
        return bool(self.ex_dates()) or any(is_smile(x) or not Curve.of(x or 0.0).is_flat for x in terms)

    def ex_dates(self, assets: Iterable[int] | None = None) -> tuple[float, ...]:
        """The sorted ex-dates of all assets, or of the assets at these positions."""
        chosen = self.assets if assets is None else [self.assets[i] for i in assets]
        return dates.merge(x.ex_date for a in chosen for x in a.discrete_dividends if x.amount or x.fraction)

    @property
    def correlation_matrix(self) -> Matrix:
        if isinstance(self.correlation, tuple):
            return self.correlation
        indices = range(len(self.assets))
        return tuple(tuple(1.0 if i == j else self.correlation or 0.0 for j in indices) for i in indices)

    @classmethod
    def _prepare(cls, values: dict[str, Any]) -> dict[str, Any]:
        if "assets" in values:
            values["assets"] = assets = plain(values["assets"], depth=1)
            for asset in assets if isinstance(assets, tuple) else ():
                if isinstance(asset, Underlying):
                    values.setdefault("model", asset.model)
        return values

    @field_validator("model", mode="before")
    @classmethod
    def _is_known(cls, model: Any) -> str:
        if not (isinstance(model, str) and model in ASSET_KINDS):
            raise InputError(f"model is {show(model)}; {choices(model, ASSET_KINDS)}")
        return model

    @field_validator("assets", mode="before")
    @classmethod
    def _as_assets(cls, entries: Any, info: ValidationInfo) -> Any:
        if not isinstance(entries, tuple) or "model" not in info.data:
            return entries
        return build_each(lambda x: as_asset(x, info.data["model"], info.data.get("valuation_date")), entries)

    @field_validator("correlation", mode="before")
    @classmethod
    def _by_name(cls, correlation: Any, info: ValidationInfo) -> Any:
        """A DataFrame is matched to the assets by its labels."""
        if not hasattr(correlation, "columns") or "assets" not in info.data:
            return correlation
        frame, names = correlation.rename(index=str, columns=str), [x.name for x in info.data["assets"]]
        if missing := [name for name in names if name not in frame.index or name not in frame.columns]:
            raise InputError(
                f"correlation lacks {listing(missing)}; expected a row and a column for each asset"
            )
        return frame.loc[names, names].to_numpy()
