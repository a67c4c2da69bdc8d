"""A market's parameters."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Annotated, Any, Literal

from pydantic import Field

from osmhedge.inputs.correlation import ROUNDING, entry_faults, smallest_eigenvalue
from osmhedge.inputs.errors import InputError, listing, show
from osmhedge.inputs.limits import MAX_ASSETS, MAX_VOL
from osmhedge.inputs.record import Name, Number, Positive, Record, plain

Matrix = tuple[tuple[float, ...], ...]

_A_RATE = "a yearly rate above -1 and below 1, such as 0.04 for 4%"
_A_VARIANCE = f"{MAX_VOL**2:g}, such as 0.04 for a vol of 20%"
Rate = Annotated[float, Field(gt=-1, lt=1, description=_A_RATE)]


def _name_is_usable(name: str) -> Iterator[str]:
    if "|" in name or name == "all":
        yield f"name is {name!r}; expected a name without '|' and other than 'all', which books reserve"


class Asset(Record):
    """A Black-Scholes asset. `drift` is the real-world drift of its price; None means rate - dividend."""

    name: Name
    spot: Positive
    vol: float = Field(gt=0, le=MAX_VOL, description=f"above 0 and up to {MAX_VOL:g}, such as 0.25 for 25%")
    dividend: Rate = 0.0
    drift: Rate | None = Field(default=None, description=_A_RATE)

    _rules = (_name_is_usable,)


class HestonAsset(Record):
    """An asset whose variance follows dv = kappa (theta - v) dt + eta sqrt(v) dW, corr(dS, dv) = rho."""

    name: Name
    spot: Positive
    v0: float = Field(ge=0, le=MAX_VOL**2, description=f"a variance from 0 to {_A_VARIANCE}")
    kappa: float = Field(gt=0, le=1000, description="a speed of mean reversion above 0, up to 1000")
    theta: float = Field(gt=0, le=MAX_VOL**2, description=f"a variance above 0, up to {_A_VARIANCE}")
    eta: float = Field(ge=0, le=10, description="a vol of variance from 0 to 10")
    rho: float = Field(ge=-1, le=1, description="a correlation from -1 to 1")
    dividend: Rate = 0.0
    drift: Rate | None = Field(default=None, description=_A_RATE)

    _rules = (_name_is_usable,)


ASSET_KINDS: dict[str, type[Asset] | type[HestonAsset]] = {"black_scholes": Asset, "heston": HestonAsset}


def name_faults(model: str, names: Sequence[str]) -> Iterator[str]:
    """Faults in the number of a market's assets, and repeated names."""
    if not 1 <= len(names) <= MAX_ASSETS:
        yield f"assets has {len(names):,} entries; expected 1 to {MAX_ASSETS} assets"
    elif model == "heston" and len(names) > 1:
        yield f"assets has {len(names)} entries; expected exactly one asset under the heston model"
    for name, count in Counter(names).items():
        if count > 1:
            yield f"the asset name {name!r} is repeated; expected each asset once"


def correlation_faults(correlation: float | Matrix, names: Sequence[str]) -> Iterator[str]:
    """Why `correlation` is not that of assets with these names."""
    if not 1 <= len(names) <= MAX_ASSETS:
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


def _assets_are_distinct(model: str, assets: Sequence[Asset]) -> Iterator[str]:
    return name_faults(model, [asset.name for asset in assets])


def _correlation_is_valid(correlation: float | Matrix, assets: Sequence[Asset]) -> Iterator[str]:
    return correlation_faults(correlation, [asset.name for asset in assets])


def _borrowing_costs_more(rate: float, borrow_rate: float | None) -> Iterator[str]:
    if borrow_rate is not None and borrow_rate < rate:
        yield f"borrow_rate is {show(borrow_rate)}; expected at least the rate, {show(rate)}"


class Market(Record):
    """Assets, their correlation and the interest rates."""

    model: Literal["black_scholes", "heston"] = Field(
        default="black_scholes", description="black_scholes or heston"
    )
    rate: Rate
    borrow_rate: Rate | None = Field(default=None, description=_A_RATE)
    valuation_date: date | None = Field(default=None, description="a date, such as 2027-01-04")
    assets: tuple[Asset, ...] | tuple[HestonAsset, ...] = Field(description="a list of assets")
    correlation: Number | tuple[tuple[Number, ...], ...] = Field(
        default=0.0, description="one number, or a matrix of numbers, from -1 to 1"
    )
    scheme: Literal["qe", "reflected_euler"] = Field(default="qe", description="qe or reflected_euler")
    """How Heston's variance is stepped."""

    _rules = (_borrowing_costs_more, _assets_are_distinct, _correlation_is_valid)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(asset.name for asset in self.assets)

    @property
    def factors(self) -> tuple[str, ...]:
        """The risk factors: the spots in order, then any variance."""
        variances = (f"{asset.name}.variance" for asset in self.assets if isinstance(asset, HestonAsset))
        return (*self.names, *variances)

    @property
    def drifts(self) -> tuple[float, ...]:
        """Each price's real-world drift."""
        return tuple(self.rate - a.dividend if a.drift is None else a.drift for a in self.assets)

    @property
    def correlation_matrix(self) -> Matrix:
        if isinstance(self.correlation, tuple):
            return self.correlation
        indices = range(len(self.assets))
        return tuple(tuple(1.0 if i == j else self.correlation for j in indices) for i in indices)

    @classmethod
    def _prepare(cls, values: dict[str, Any]) -> dict[str, Any]:
        if "assets" in values:
            values["assets"] = assets = plain(values["assets"], depth=1)
            if isinstance(assets, tuple) and any(isinstance(asset, HestonAsset) for asset in assets):
                values.setdefault("model", "heston")
        return values

    @classmethod
    def _convert(cls, name: str, value: Any, earlier: Mapping[str, Any]) -> Any:
        if name == "assets" and isinstance(value, tuple) and "model" in earlier:
            return _assets_of(earlier["model"], value)
        if name == "correlation" and hasattr(value, "columns") and "assets" in earlier:
            value = _by_name(value, [asset.name for asset in earlier["assets"]])
        return super()._convert(name, value, earlier)


def _assets_of(model: str, entries: Sequence[Any]) -> tuple[Any, ...]:
    kind = ASSET_KINDS[model]
    assets, faults = [], list[str]()
    for entry in entries:
        try:
            asset = kind.model_validate(dict(entry)) if isinstance(entry, Mapping) else entry
            if not isinstance(asset, kind):
                raise InputError(f"assets holds {show(entry)}; expected {kind.__name__} under {model}")
            assets.append(asset)
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*faults)
    return tuple(assets)


def _by_name(frame: Any, names: list[str]) -> Any:
    """The values of a labelled DataFrame, in the order of `names`."""
    frame = frame.rename(index=str, columns=str)
    if missing := [name for name in names if name not in frame.index or name not in frame.columns]:
        raise InputError(f"correlation lacks {listing(missing)}; expected a row and a column for each asset")
    return frame.loc[names, names].to_numpy()
