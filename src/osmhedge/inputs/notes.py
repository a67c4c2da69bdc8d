"""The terms of a note on the worst of its underlyings."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Annotated, Any

from pydantic import Field, field_validator

from osmhedge.inputs import dates
from osmhedge.inputs.barriers import (
    UNSTATED_KNOCK_IN,
    KnockedIn,
    Monitoring,
    barrier_is_monitored,
    has_begun,
    schedule_faults,
)
from osmhedge.inputs.errors import show
from osmhedge.inputs.limits import MAX_LEVEL, MAX_OBSERVATIONS
from osmhedge.inputs.periods import WORDS
from osmhedge.inputs.record import Number
from osmhedge.inputs.trade import OPTION_TERMS, Fixings, Trade, Weights

NOTE = "note"
FACE = 100.0

_LEVEL = f"a share of the initial fixing, such as 70% or 0.7, up to {MAX_LEVEL:.0%}"
_EACH = ", or one for each observation"
Level = Annotated[float, Field(gt=0, le=MAX_LEVEL)]
Threshold = Annotated[float, Field(ge=0, le=MAX_LEVEL)]
Coupon = Annotated[float, Field(ge=0, lt=1)]
Observations = int | tuple[float, ...]
ByObservation = float | tuple[float, ...] | None


def _count(observations: Observations) -> int:
    return observations if isinstance(observations, int) else len(observations)


def _passed(observations: Observations) -> int:
    return 0 if isinstance(observations, int) else sum(t <= dates.TOLERANCE for t in observations)


def _observations_end_at_maturity(observations: Observations, maturity: float) -> Iterator[str]:
    yield from schedule_faults("observations", observations, maturity, MAX_OBSERVATIONS)
    if isinstance(observations, tuple) and observations:
        if any(later - time <= dates.TOLERANCE for time, later in pairwise(observations)):
            yield "observations are out of order, or repeat a date; expected rising times"
        elif observations[-1] < maturity - dates.TOLERANCE:
            yield (
                f"the last of the observations is at {observations[-1]:.6g} years; expected it at the "
                f"maturity, {maturity:.6g}. For a later payment, give a pay_lag"
            )


def _lists_match_observations(
    observations: Observations, coupon: ByObservation, coupon_barrier: ByObservation, autocall: ByObservation
) -> Iterator[str]:
    count = _count(observations)
    for name, values in (("coupon", coupon), ("coupon_barrier", coupon_barrier), ("autocall", autocall)):
        # At maturity there is nothing left to call.
        lengths = (1, count, max(count - (name == "autocall"), 1))
        if isinstance(values, tuple) and len(values) not in lengths:
            yield f"{name} has {len(values)} values; expected 1, or {count}: one for each observation"


def _coupon_terms_have_a_coupon(
    coupon: ByObservation, coupon_barrier: ByObservation, memory: bool
) -> Iterator[str]:
    if coupon is None and (coupon_barrier is not None or memory):
        yield f"coupon is missing; expected one, as the note has {'memory' if memory else 'a coupon_barrier'}"


def _first_call_has_a_call(
    first_call: int, observations: Observations, autocall: ByObservation, issuer_call: bool
) -> Iterator[str]:
    if first_call > _count(observations) >= 1:
        yield f"first_call is {first_call}; expected at most {_count(observations)}, the last observation"
    elif first_call > 1 and autocall is None and not issuer_call:
        yield f"first_call is {first_call}, but the note cannot be called; expected autocall or issuer_call"


def _put_has_a_barrier(barrier: float | None, strike: float | None, knocked_in: bool | None) -> Iterator[str]:
    if barrier is None and knocked_in:
        yield "knocked_in is yes, but barrier is missing; expected a level"
    elif barrier is None and strike is not None:
        yield (
            "strike is given, but barrier is missing, so the note could lose nothing. For a loss below the "
            "strike, give a barrier at the strike, with monitoring at maturity"
        )


def _missed_coupons_are_possible(
    missed_coupons: int | None, memory: bool, coupon_barrier: ByObservation, observations: Observations
) -> Iterator[str]:
    passed = _passed(observations)
    if missed_coupons and not (memory and coupon_barrier is not None):
        yield f"missed_coupons is {missed_coupons}; expected 0, without both memory and a coupon_barrier"
    elif missed_coupons and 0 < passed < missed_coupons:
        yield f"missed_coupons is {missed_coupons}; expected at most {passed}, the observations so far"
    elif missed_coupons and missed_coupons + _count(observations) - passed > MAX_OBSERVATIONS:
        yield f"missed_coupons is {missed_coupons}; with the observations, the limit is {MAX_OBSERVATIONS}"
    elif missed_coupons is None and passed and memory and coupon_barrier is not None:
        yield "missed_coupons is missing; expected a count, as observations have passed"


def _running_note_states_its_past(
    observations: Observations, monitoring: Monitoring, initial: Weights, knocked_in: bool | None
) -> Iterator[str]:
    if initial is None and (has_begun(observations) or has_begun(monitoring)):
        yield "initial is missing; expected the fixings, as some of the note's dates have passed"
    is_watched = has_begun(monitoring) or (has_begun(observations) and monitoring in ("continuous", "daily"))
    if knocked_in is None and is_watched:
        yield UNSTATED_KNOCK_IN


def _known_coupons_are_missed(
    missed_coupons: int | None, coupon: ByObservation, observations: Observations
) -> Iterator[str]:
    if missed_coupons and not _passed(observations) and isinstance(coupon, tuple) and len(set(coupon)) > 1:
        yield (
            f"missed_coupons is {show(missed_coupons)}, but coupon varies and no observation has passed; "
            "expected the past observations too"
        )


class Note(Trade):
    """A unit has a face value of 100. Levels are shares of `initial`, against the worst performance.

    `observations` may begin with times that have passed, so that lists and `first_call` stay as agreed.
    """

    kind = NOTE

    initial: Fixings = None
    observations: int | tuple[Number, ...] = Field(
        description=f"{WORDS}, a whole number of dates, or a list of times"
    )
    coupon: Coupon | tuple[Coupon, ...] | None = Field(
        default=None, description=f"a share of the face value, such as 2% or 0.02, below 100%{_EACH}"
    )
    coupon_barrier: Threshold | tuple[Threshold, ...] | None = Field(default=None, description=_LEVEL + _EACH)
    memory: bool = Field(default=False, description="yes or no")
    autocall: Level | tuple[Level, ...] | None = Field(default=None, description=_LEVEL + _EACH)
    issuer_call: bool = Field(default=False, description="yes or no")
    first_call: int = Field(default=1, ge=1, description="the number of an observation, from 1")
    barrier: Level | None = Field(default=None, description=_LEVEL)
    monitoring: Monitoring = None
    strike: Level | None = Field(default=None, description=_LEVEL)
    pay_lag: float = Field(default=0.0, ge=0, le=1, description="a tenor, such as 5D, of up to a year")
    knocked_in: KnockedIn = None
    missed_coupons: int | None = Field(default=None, ge=0, description="a whole number, from 0")
    coupon_due: float | None = Field(
        default=None, ge=0, le=MAX_LEVEL, description="a share of the face value, such as 2%, or 0"
    )
    """The coupon that the `unpaid_observations` fixed. It is in the price until it is paid."""

    _rules = (
        *Trade._rules,
        _observations_end_at_maturity,
        _lists_match_observations,
        _coupon_terms_have_a_coupon,
        _first_call_has_a_call,
        barrier_is_monitored,
        _put_has_a_barrier,
        _missed_coupons_are_possible,
        _known_coupons_are_missed,
        _running_note_states_its_past,
    )

    @classmethod
    def claims(cls, values: Mapping[str, Any]) -> bool:
        """The payoff `note` is a Note only with a note's terms. Without them it may be a user's function."""
        terms = (name for name in cls.own_terms() if name not in OPTION_TERMS)
        return super().claims(values) and any(name in values for name in terms)

    @property
    def observation_times(self) -> tuple[float, ...]:
        """The times of all the observations, including any that have passed."""
        if isinstance(self.observations, int):
            return dates.evenly(self.maturity, self.observations)
        return (*self.observations[:-1], self.maturity)

    @property
    def unpaid_observations(self) -> list[int]:
        """The indices of the observations that have passed, and whose coupon `pay_lag` still holds back."""
        times = self.observation_times if self.coupon else ()
        return [n for n, t in enumerate(times) if t <= dates.TOLERANCE < t + self.pay_lag]

    def by_observation(self, name: str) -> tuple[float, ...] | None:
        """One value of `coupon`, `coupon_barrier` or `autocall` for each observation, if it is set."""
        if (values := getattr(self, name)) is None:
            return None
        listed = values if isinstance(values, tuple) else (values,)
        return (*listed, *listed[-1:] * (_count(self.observations) - len(listed)))

    @field_validator("pay_lag", mode="before")
    @classmethod
    def _lag_in_years(cls, lag: Any) -> Any:
        return years if isinstance(lag, str) and (years := dates.tenor_years(lag)) is not None else lag
