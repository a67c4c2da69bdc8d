"""One trade's terms."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from inspect import get_annotations
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationInfo, field_validator

from osmhedge.inputs import dates
from osmhedge.inputs.errors import InputError, listing, show
from osmhedge.inputs.limits import MAX_DATES, MAX_MATURITY
from osmhedge.inputs.market import Market
from osmhedge.inputs.periods import WORDS, Period
from osmhedge.inputs.record import Maturity, Name, Number, Positive, Record, Rule

OPTION_PAYOFFS = ("vanilla", "geometric", "arithmetic", "max", "min")
PAYOFFS = (*OPTION_PAYOFFS, "corridor")
"""The built-in payoffs that are trained."""
STOCK = "stock"

Names = tuple[str, ...] | str
Weights = tuple[float, ...] | None
Fixings = Annotated[tuple[Positive, ...] | None, Field(description="a price above 0 for each underlying")]

TRADE_KINDS: dict[str, type["Trade"]] = {}
"""The classes of trade that have terms of their own, such as Note, by their payoff's name."""
VARIANTS: list[type["Trade"]] = []
"""The classes of trade that add terms to a built-in payoff, such as BarrierOption."""
OPTION_TERMS = ("type", "weights", "strike", "lower", "upper", "exercise", "initial")
"""The fields of an option that a trade with a `kind` has only if its class declares them again."""
SCHEDULES = ("exercise", "observations", "monitoring")
"""The fields that take a period such as `quarterly`, a count of dates, or a list of times."""


def _type_suits_payoff(payoff: str, type: str | None) -> Iterator[str]:
    if payoff in OPTION_PAYOFFS and type is None:
        yield "type is missing; expected call or put"
    elif payoff == "corridor" and type is not None:
        yield f"type is {type!r}; expected it empty for a corridor"


def _strike_suits_payoff(payoff: str, strike: float | None, weights: Weights) -> Iterator[str]:
    if payoff == "corridor" and strike is not None:
        yield f"strike is {show(strike)}; expected it empty for a corridor, which takes lower and upper"
    elif payoff in OPTION_PAYOFFS:
        is_spread = payoff == "arithmetic" and min(weights or (1,)) < 0
        if strike is None:
            yield "strike is missing; expected a number"
        elif strike <= 0 and not is_spread:
            yield (
                f"strike is {show(strike)}; expected a number above 0. Only a spread (arithmetic, with a "
                "negative weight) may have a strike of 0 or less"
            )


def _bounds_suit_payoff(payoff: str, lower: float | None, upper: float | None) -> Iterator[str]:
    if payoff in OPTION_PAYOFFS:
        for name, bound in (("lower", lower), ("upper", upper)):
            if bound is not None:
                yield f"{name} is {show(bound)}; expected it empty, as only a corridor has bounds"
    elif payoff == "corridor":
        if lower is None and upper is None:
            yield "lower and upper are both missing; expected at least one for a corridor"
        elif lower is not None and upper is not None and lower >= upper:
            yield f"lower is {show(lower)}; expected less than upper, {show(upper)}"


def _weights_suit_payoff(payoff: str, weights: Weights) -> Iterator[str]:
    if weights is None or payoff not in PAYOFFS:
        return
    stated = f"weights are {listing(weights) or 'an empty list'}"
    if payoff == "corridor" or (payoff == "vanilla" and weights != (1.0,)):
        yield f"{stated}; expected none for a {payoff}"
    elif not any(weights):
        yield f"{stated}; expected at least one that is not 0"
    elif payoff in ("max", "min") and min(weights) <= 0:
        yield f"{stated}; expected all above 0 for a {payoff} payoff"


def _underlyings_are_distinct(underlyings: Names) -> Iterator[str]:
    if not underlyings:
        yield "underlyings is empty; expected asset names, or all"
    elif underlyings != "all" and (repeated := [name for name, n in Counter(underlyings).items() if n > 1]):
        yield f"underlyings repeats {listing(repeated)}; expected each asset once"


def _vanilla_has_one_underlying(payoff: str, underlyings: Names) -> Iterator[str]:
    if payoff == "vanilla" and underlyings != "all" and len(underlyings) > 1:
        yield f"underlyings are {listing(underlyings)}; expected exactly one for a vanilla"


def _one_for_each(name: str, values: Weights, underlyings: Names) -> Iterator[str]:
    if values is not None and underlyings != "all" and len(values) != len(underlyings):
        yield (
            f"{name} has {len(values)} values ({listing(values)}); expected {len(underlyings)}, "
            "one for each underlying"
        )


COUNTING_RULES: tuple[Rule, ...] = (
    _vanilla_has_one_underlying,
    lambda weights, underlyings: _one_for_each("weights", weights or None, underlyings),
    lambda initial, underlyings: _one_for_each("initial", initial, underlyings),
)
"""The rules that count a trade's underlyings. For `all`, they are applied once the market is known."""


def is_stock(payoff: str | None, custom_payoffs: Collection[str] | None) -> bool:
    """Whether a trade is shares. A function of the user's own may have taken the name."""
    return payoff == STOCK and STOCK not in (custom_payoffs or ())


def count_faults(name: str, schedule: Any, most: int = MAX_DATES) -> Iterator[str]:
    """Refuse a count or a list of dates that has none, or over `most`."""
    count = len(schedule) if isinstance(schedule, tuple) else schedule
    if isinstance(count, int) and not 1 <= count <= most:
        yield f"{name} has {count:,} dates; expected 1 to {most:,}"


def exercise_time_fault(time: float, maturity: float) -> str | None:
    """Why the holder cannot exercise at `time`, if so."""
    if time <= dates.TOLERANCE:
        return "is today or earlier; expected a time after today"
    if time > maturity + dates.TOLERANCE:
        return f"is after the maturity; expected at most {maturity:.6g} years"
    return None


def _exercise_is_in_life(exercise: str | int | tuple[float, ...], maturity: float) -> Iterator[str]:
    for time in exercise if isinstance(exercise, tuple) else ():
        if fault := exercise_time_fault(time, maturity):
            yield f"the exercise time {show(time)} {fault}"


class Trade(Record):
    """One option, or shares. Times are in years.

    A trade on several assets that has `initial` fixings is on the performances 100 · S / initial.
    Shares with no maturity are held for the whole life of the book that they join.
    A subclass names its `kind`, which is its payoff, and declares the terms that its product reads.
    """

    kind: ClassVar[str | None] = None

    id: Name
    payoff: Name = Field(description=f"{', '.join(PAYOFFS)}, {STOCK}, or the name of a function of your own")
    type: Literal["call", "put"] | None = Field(default=None, description="call or put")
    underlyings: tuple[Name, ...] | Literal["all"] = Field(default="all", description="asset names, or all")
    weights: tuple[Number, ...] | None = Field(default=None, description="a number for each underlying")
    strike: Number | None = Field(default=None, description="a number within ±1e+15")
    lower: Number | None = Field(default=None, ge=0, description="a price of 0 or more")
    upper: Positive | None = Field(default=None, description="a price above 0")
    maturity: Maturity
    exercise: Literal["european", "american"] | int | tuple[Number, ...] = Field(
        default="european",
        description=f"european, american, {WORDS}, a whole number of dates, or a list of times",
    )
    quantity: Number = -1.0
    initial: Fixings = None
    as_written: bool = Field(default=False, description="yes or no")
    """Whether terms that look like a slip are meant."""

    _rules: ClassVar[tuple[Rule, ...]] = (
        _type_suits_payoff,
        _underlyings_are_distinct,
        _weights_suit_payoff,
        *COUNTING_RULES,
        _strike_suits_payoff,
        _bounds_suit_payoff,
        lambda exercise: count_faults("exercise", exercise),
        _exercise_is_in_life,
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        if "kind" in vars(cls) and cls.kind is not None:
            if cls.kind.casefold() in (*PAYOFFS, STOCK):
                raise InputError(f"The kind {cls.kind!r} is built in; expected another for {cls.__name__}")
            TRADE_KINDS[cls.kind] = cls

    def __new__(cls, /, **values: Any) -> Self:
        """`Trade(...)` gives an instance of whichever subclass claims these terms."""
        kinds: Any = (*TRADE_KINDS.values(), *VARIANTS) if cls is Trade else ()
        return super().__new__(next((kind for kind in kinds if kind.claims(values)), cls))

    @field_validator(*OPTION_TERMS)
    @classmethod
    def _is_a_term_of_this_kind(cls, value: Any, info: ValidationInfo) -> Any:
        name = str(info.field_name)
        if cls.kind is not None and name not in cls.own_terms() and value != cls.model_fields[name].default:
            raise InputError(f"{name} is {show(value)}; expected it empty for a {cls.kind}")
        return value

    @classmethod
    def claims(cls, values: Mapping[str, Any]) -> bool:
        """Whether these are the terms of this subclass."""
        return str(values.get("payoff")) == cls.kind

    @classmethod
    def own_terms(cls) -> list[str]:
        """The fields that a subclass declares."""
        subclasses = cls.__mro__[: cls.__mro__.index(Trade)]
        return [name for name in cls.model_fields if any(name in get_annotations(x) for x in subclasses)]

    @classmethod
    def examine(
        cls, values: Mapping[str, Any], unreadable: Collection[str] = ()
    ) -> tuple[dict[str, Any], list[str]]:
        return cls.__new__(cls, **values)._fill(values, unreadable)

    def exercise_dates(self, steps: int) -> tuple[float, ...]:
        """The exercise times, which end at the maturity and never hold 0. An American has `steps` of them."""
        match self.exercise:
            case "european":
                return (self.maturity,)
            case "american":
                return dates.evenly(self.maturity, steps)
            case int(count):
                return dates.evenly(self.maturity, count)
            case times:
                early = (
                    float(x) for x in times if dates.TOLERANCE < float(x) < self.maturity - dates.TOLERANCE
                )
                return (*dates.merge(early), self.maturity)

    def assets(self, market: Market) -> tuple[int, ...]:
        """The underlyings' positions in the market, in this trade's order."""
        names = market.names
        return tuple(map(names.index, names if self.underlyings == "all" else self.underlyings))

    @property
    def is_built_in(self) -> bool:
        """Whether the trade can be priced without any code of the user's."""
        return type(self).__module__.startswith("osmhedge.") if self.kind else self.payoff in PAYOFFS

    @property
    def scales(self) -> tuple[float, ...] | None:
        """The factors 100 / initial that turn spots into performances, if the trade is on performances."""
        if self.initial is None or len(self.initial) == 1:
            return None
        return tuple(100 / fixing for fixing in self.initial)

    @classmethod
    def _prepare(cls, values: dict[str, Any]) -> dict[str, Any]:
        if cls.kind is not None:
            values["payoff"] = cls.kind
        maturity = values.get("maturity")
        for name in SCHEDULES:
            schedule = values.get(name)
            period = Period.named(schedule) if isinstance(schedule, str) else None
            if period and isinstance(maturity, Real) and 0 < float(maturity) <= MAX_MATURITY:
                values[name] = period.schedule(float(maturity))
            elif isinstance(schedule, float) and not schedule.is_integer():
                values[name] = (schedule,)  # A whole number would count the dates.
        if isinstance(underlyings := values.get("underlyings"), str) and underlyings != "all":
            values["underlyings"] = underlyings.split("|")
        if isinstance(values.get("initial"), int | float):
            values["initial"] = (values["initial"],)
        if values.get("payoff") == STOCK:
            values.setdefault("maturity", MAX_MATURITY)
        return values
