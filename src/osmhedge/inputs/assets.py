"""An asset's parameters under each model."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date
from statistics import median
from typing import Annotated, Any, ClassVar, Self, cast

from pydantic import Field, field_validator

from osmhedge.inputs import dates
from osmhedge.inputs.curves import Term, as_term, rate_faults, scaled, vol_faults
from osmhedge.inputs.errors import InputError, show
from osmhedge.inputs.limits import MAX_ASSETS, MAX_DIVIDENDS, MAX_MATURITY, MAX_VOL
from osmhedge.inputs.record import Name, Positive, Record, Rule, plain
from osmhedge.inputs.smile_table import Smile, as_smile, expiries, is_smile

A_RATE = "a yearly rate above -1 and below 1, such as 0.04 for 4%"
_A_VARIANCE = f"{MAX_VOL**2:g}, such as 0.04 for a vol of 20%"
_A_VOL = f"above 0 and up to {MAX_VOL:g}, such as 0.25 for 25%"

Rate = Annotated[float, Field(gt=-1, lt=1, description=A_RATE)]
RateCurve = Annotated[
    Rate | tuple[tuple[float, Rate], ...], Field(description=f"{A_RATE}, or a curve of them")
]
_Vol = Annotated[float, Field(gt=0, le=MAX_VOL)]
VolCurve = Annotated[
    _Vol | tuple[tuple[float, _Vol], ...] | Smile, Field(description=f"{_A_VOL}, or a curve of them")
]

_TENORS = (1 / 12, 0.25, 0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 30.0, 50.0, MAX_MATURITY)
"""The tenors, in years, by which the vega of a flat vol is broken down."""

_USUAL_VOL = 0.3
"""The typical vol of an asset none of whose parameters says how volatile it is."""

ASSET_KINDS: dict[str, type["Underlying"]] = {}
"""The class of a market's assets, by the market's `model`."""


def _has_one_size(amount: float | None, fraction: float | None) -> Iterator[str]:
    if (amount is None) == (fraction is None):
        yield f"it has {'neither' if amount is None else 'both'} of amount and fraction; expected one"


class Dividend(Record):
    """On `ex_date`, in years, the spot drops by `amount` or by a `fraction` of itself, which is paid out."""

    ex_date: float = Field(
        gt=dates.TOLERANCE, le=MAX_MATURITY, description=f"a time after today, up to {MAX_MATURITY:g} years"
    )
    amount: float | None = Field(default=None, ge=0, description="cash per share, of 0 or more")
    fraction: float | None = Field(
        default=None, ge=0, lt=1, description="from 0 to below 1, such as 0.015 for 1.5%"
    )

    _rules = (_has_one_size,)

    @field_validator("ex_date", mode="before")
    @classmethod
    def _in_years(cls, ex_date: Any) -> float:
        return dates.years_to(ex_date, None, "ex_date is")


def _name_is_usable(name: str) -> Iterator[str]:
    if "|" in name or name == "all":
        yield f"name is {name!r}; expected a name without '|' and other than 'all', which books reserve"


def _yield_is_sound(dividend: Term) -> Iterator[str]:
    return rate_faults("dividend", dividend)


def _dividends_are_sound(spot: float, discrete_dividends: Sequence[Dividend]) -> Iterator[str]:
    seen = set()
    for dividend in discrete_dividends:
        where = f"the dividend at {dividend.ex_date:.4g} years"
        if (dividend.amount or 0) >= spot:
            yield f"{where} is {show(dividend.amount)}; expected less than the spot, {show(spot)}"
        if (key := (round(dividend.ex_date, 9), dividend.amount is None)) in seen:
            yield f"{where} is repeated; expected each ex_date once, with the sum of what is paid"
        seen.add(key)


class Underlying(Record):
    """What an asset has under any model. A subclass names its `model`, and adds that model's parameters.

    `dividend` is a yield. `drift` is the real-world drift of the price between ex-dates; None means
    rate - dividend.
    """

    model: ClassVar[str]
    title: ClassVar[str]
    """The model's name in reports."""
    most: ClassVar[int] = MAX_ASSETS
    """How many assets a market may have."""
    vol_powers: ClassVar[Mapping[str, int]] = {"vol": 1}
    """The power of the vol that each parameter is in proportion to."""

    name: Name
    spot: Positive
    dividend: RateCurve = 0.0
    discrete_dividends: tuple[Dividend, ...] = Field(
        default=(),
        max_length=MAX_DIVIDENDS,
        description=f"a list of up to {MAX_DIVIDENDS:,}, each like {{ex_date: 6M, amount: 1.2}}",
    )
    drift: Rate | None = Field(default=None, description=A_RATE)

    _rules: ClassVar[tuple[Rule, ...]] = (_name_is_usable, _yield_is_sound, _dividends_are_sound)
    _curves: ClassVar[tuple[str, ...]] = ("dividend",)

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        if "model" in vars(cls):
            cls.title = vars(cls).get("title", cls.model)
            ASSET_KINDS[cls.model] = cls

    @classmethod
    def parameter_names(cls) -> list[str]:
        return [name for name in cls.model_fields if name not in Underlying.model_fields]

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters that the asset's model adds, by name."""
        return {name: getattr(self, name) for name in self.parameter_names()}

    @property
    def other_factors(self) -> dict[str, tuple[float, float]]:
        """The risk factors that are not traded: today's level of each, and a standard rise in it."""
        return {}

    @property
    def smile(self) -> Smile | None:
        """The asset's table of implied vols, if it needs a local vol."""
        return None

    @property
    def typical_vol(self) -> float:
        """A rough size of the asset's vol, by which levels and coupons are judged."""
        for name, power in reversed(list(self.vol_powers.items())):
            if value := self.parameters.get(name):
                level = median(row[-1] for row in value) if isinstance(value, tuple) else value
                return level ** (1 / power)
        return _USUAL_VOL

    def more_volatile(self, factor: float) -> Self:
        powers = self.vol_powers
        return self.model_copy(
            update={name: scaled(value, factor ** powers[name]) for name, value in self if name in powers}
        )

    def vol_tenors(self) -> tuple[float, ...]:
        """The tenors whose vols can each be shifted alone, for a vega by tenor."""
        return ()

    def shifted_vol(self, shift: float, tenors: Collection[float] | None = None) -> Self:
        """A copy with `shift` added to the vols of these of its `vol_tenors`, by default to all of them."""
        powers = {name: power for name, power in self.vol_powers.items() if name in self.parameters}
        return self.model_copy(
            update={x: (getattr(self, x) ** (1 / p) + shift) ** p for x, p in powers.items()}
        )

    @classmethod
    def dated(cls, values: Mapping[str, Any], today: date | None) -> dict[str, Any]:
        """`values` with their dates as years from `today`."""
        timed = {name: as_term(name, x, today) if name in cls._curves else x for name, x in values.items()}
        if isinstance(listed := plain(timed.get("discrete_dividends"), depth=1), tuple):
            timed["discrete_dividends"] = [
                {**entry, "ex_date": dates.years_to(entry["ex_date"], today, "ex_date is")}
                if isinstance(entry, Mapping) and "ex_date" in entry
                else entry
                for entry in listed
            ]
        return timed

    @field_validator("discrete_dividends")
    @classmethod
    def _in_order(cls, dividends: tuple[Dividend, ...]) -> tuple[Dividend, ...]:
        return tuple(sorted(dividends, key=lambda dividend: dividend.ex_date))


def _vol_is_sound(vol: Term) -> Iterator[str]:
    """Check a vol or a curve of vols. A smile needs the market's rate, so the market checks that."""
    return iter(()) if is_smile(vol) else vol_faults("vol", vol)


class Asset(Underlying):
    """A Black-Scholes asset or, with rows of expiry, strike and vol, one with a local vol."""

    model = "black_scholes"
    title = "Black-Scholes"

    vol: VolCurve

    _rules = (*Underlying._rules, _vol_is_sound)
    _curves = ("dividend", "vol")

    @property
    def smile(self) -> Smile | None:
        """The table of implied vols, or None if it is flat across strikes and no cash dividend bends it."""
        if not is_smile(table := self.vol):
            return None
        is_flat = len({(expiry, vol) for expiry, _, vol in table}) == len(expiries(table))
        is_curve = is_flat and not any(x.amount for x in self.discrete_dividends)
        return None if is_curve and not any(vol_faults("vol", self.vol_curve)) else table

    @property
    def vol_curve(self) -> Term:
        """The vol, or its curve by expiry, of an asset that has no `smile`."""
        if is_smile(table := self.vol):
            return tuple({expiry: vol for expiry, _, vol in table}.items())
        return cast(Term, self.vol)

    def vol_tenors(self) -> tuple[float, ...]:
        return tuple(dict.fromkeys(row[0] for row in self.vol)) if isinstance(self.vol, tuple) else _TENORS

    def shifted_vol(self, shift: float, tenors: Collection[float] | None = None) -> Self:
        rows = self.vol if isinstance(self.vol, tuple) else [(tenor, self.vol) for tenor in _TENORS]
        vols = tuple((*row[:-1], row[-1] + shift * (tenors is None or row[0] in tenors)) for row in rows)
        return self.model_copy(update={"vol": vols})

    @classmethod
    def dated(cls, values: Mapping[str, Any], today: date | None) -> dict[str, Any]:
        table = as_smile(values.get("vol"), today)
        return super().dated({**values, "vol": table} if table else values, today)

    @field_validator("vol", mode="before")
    @classmethod
    def _as_table(cls, vol: Any) -> Any:
        return as_smile(vol) or vol


class HestonAsset(Underlying):
    """An asset whose variance follows dv = kappa (theta - v) dt + eta sqrt(v) dW, corr(dS, dv) = rho."""

    model = "heston"
    title = "Heston"
    most = 1
    vol_powers: ClassVar[Mapping[str, int]] = {"eta": 1, "v0": 2, "theta": 2}

    v0: float = Field(ge=0, le=MAX_VOL**2, description=f"a variance from 0 to {_A_VARIANCE}")
    kappa: float = Field(gt=0, le=1000, description="a speed of mean reversion above 0, up to 1000")
    theta: float = Field(gt=0, le=MAX_VOL**2, description=f"a variance above 0, up to {_A_VARIANCE}")
    eta: float = Field(ge=0, le=10, description="a vol of variance from 0 to 10")
    rho: float = Field(ge=-1, le=1, description="a correlation from -1 to 1")

    @property
    def other_factors(self) -> dict[str, tuple[float, float]]:
        return {"variance": (self.v0, (math.sqrt(self.v0) + 0.01) ** 2 - self.v0)}

    def shifted_vol(self, shift: float, tenors: Collection[float] | None = None) -> Self:
        """Today's vol and the long-run one move, and the vol of variance does not."""
        return super().shifted_vol(shift).model_copy(update={"eta": self.eta})


def as_asset(entry: Any, model: str, today: date | None) -> Underlying:
    """An asset of a market under `model`, given as itself or as a mapping that may hold dates."""
    kind = ASSET_KINDS[model]
    asset = kind.model_validate(kind.dated(entry, today)) if isinstance(entry, Mapping) else entry
    if not isinstance(asset, kind) or asset.model != model:
        raise InputError(f"assets holds {show(entry)}; expected {kind.__name__} under {model}")
    return asset
