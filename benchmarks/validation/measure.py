"""One case's errors: today, along paths, a day from its dates and ex-dates, and at stressed states."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from harness import timed_training

from osmhedge.inputs.curves import Curve
from osmhedge.markets.catalogue import model_of
from validation.cases import case_of

LIMITS = np.array([0.01, 0.05, 0.25])
"""Errors of price, delta and gamma above these are misses."""
PLACES = ("today", "paths", "near dates", "stressed")
NEGLIGIBLE = 0.02
"""Errors are relative to the reference, or to this share of an at-the-money option's if that is more."""


@dataclass(frozen=True)
class Result:
    number: int
    family: str
    description: str
    errors: np.ndarray
    """(place, 3), where no OutsideTrainedRegion fired."""
    bars: np.ndarray
    covered: bool | None
    """Whether the 95% interval holds the reference. None without bounds."""
    warnings: tuple[str, ...]
    flagged: tuple[float, float]
    """The shares of ordinary and of stressed states that lay outside the trained region."""
    seconds: float

    @property
    def is_silent_miss(self):
        return not self.warnings and not (self.errors <= LIMITS).all()


def measure(job, is_mark=False):
    """A mark is asked only about today's state, which then stands for every place."""
    seed, number = job
    family, case = case_of(seed, number)
    trade = case.trade.model_copy(update={"as_written": True})  # A drawn strike may look like a slip.
    pricer, seconds = timed_training([trade], case.market, payoffs=case.payoffs, seed=seed, for_today=is_mark)
    (valuation,), (evidence,), references = pricer.valuations, pricer.evidence, case.references()
    assets, generator = len(case.market.assets), torch.Generator().manual_seed(number)

    def squares(references, t, states):
        """(2, 3): the summed squares of the errors and of the reference; and how many states counted."""
        states = states[~valuation.outside(t, states) & ~references[0].outside(t, states)]
        if not len(states):
            return np.zeros((2, 3)), 0
        ours, theirs = valuation.value(t, states), [reference.value(t, states) for reference in references]
        # At the boundary Greeks jump, so there either side's are right. Prices count everywhere.
        holds = ~ours[1] & ~theirs[0][1]
        found, first, second = (
            (greeks.price, greeks.delta[holds, :assets], greeks.gamma[holds, :assets, :assets])
            for greeks, _ in (ours, theirs[0], theirs[-1])
        )
        parts = zip(found, first, second, strict=True)
        return np.array([[((x - a) * (x - b)).sum(), (a * b).sum()] for x, a, b in parts]).T, len(states)

    def mean_squares(references, place):
        sums, counts = zip(*(squares(references, *asked) for asked in questions[place]), strict=True)
        return sum(sums) / max(sum(counts), 1)

    def errors_at(place):
        # A crash may leave a trade worthless, and there its errors count against its ordinary size.
        least = floors if place in PLACES[:2] else np.maximum(floors, totals["paths"][1])
        return np.sqrt(totals[place][0].clip(min=0) / np.maximum(totals[place][1], least))

    def flagged(place):
        return float(torch.cat([valuation.outside(*asked) for asked in questions[place]]).double().mean())

    questions, totals = _questions(case, valuation.terms, generator), {}
    questions = dict.fromkeys(PLACES, questions["today"]) if is_mark else questions
    floors = _floors(case, valuation.terms) ** 2
    closer = cache(case.closer_references or (lambda: references))
    for place in PLACES:
        totals[place] = mean_squares(references, place)
        if case.closer_references and not evidence.warnings and (errors_at(place) > LIMITS).any():
            totals[place] = mean_squares(closer(), place)

    covered, today = None, questions["today"][0][1]
    if evidence.bounds is not None:
        exact = closer() if len(references) > 1 else references
        prices = [float(reference.value(0.0, today, 0)[0].price) for reference in exact]
        truth, (low, high) = np.mean(prices), evidence.bounds.interval
        slack = max(2 * np.ptp(prices), case.precision * max(abs(truth), math.sqrt(floors[0])))
        covered = bool(low - slack <= truth <= high + slack)
    bars = np.array([evidence.price_error, evidence.delta_error, evidence.gamma_error])
    errors, outside = np.array(list(map(errors_at, PLACES))), (flagged("paths"), flagged("stressed"))
    return Result(number, family, _describe(case), errors, bars, covered, evidence.warnings, outside, seconds)


def _questions(case, terms, generator):
    """For each place, times with states."""
    model, maturity, assets = model_of(case.market), terms.maturity, len(case.market.assets)
    kinks = [maturity] if terms.american else terms.events
    between = ((torch.arange(8) + torch.rand(8, generator=generator)) / 8 * 0.97 * maturity).tolist()
    on_dates = [date for date in kinks[:-1] if date < 0.97 * maturity][:: max(1, len(kinks) // 3)]
    near = [
        kink - min(case.nearest, (kink - start) / 4) for start, kink in zip([0, *kinks], kinks, strict=False)
    ][-2:]
    if case.whole_days:
        between, near = [int(t * 360) / 360 for t in between[::2]], [kinks[0] - 1 / 360]
    # The days round the last ex-date.
    day = 1 / 360 if case.whole_days else case.nearest
    around = [x + shift for x in terms.ex_dates[-1:] for shift in (-day, 0.0, day)]
    near += [
        t
        for t in around
        if 0 < t < 0.97 * maturity and all(abs(t - x) >= day * 0.99 or t >= x for x in kinks)
    ]

    def ordinary(t, count):
        return model.simulate([0, t], count, generator)[1] if t else model.start.repeat(count, 1)

    def stressed(t, count):
        """All spots move together in half of the states, and one alone in the others."""
        states, moves = (
            ordinary(t, count),
            case.reach * (2 * torch.rand(count, 1, generator=generator) - 1).double(),
        )
        returns = (states[:, :assets] / model.start[:assets]).log()
        alone = torch.eye(assets)[torch.randint(assets, (count,), generator=generator)].bool()
        together = returns - returns.mean(1, keepdim=True) + moves
        is_together = torch.arange(count)[:, None] % 2 == 0
        returns = torch.where(is_together, together, torch.where(alone, moves, returns))
        states[:, :assets] = model.start[:assets] * returns.exp()
        return states

    count = 16 if assets > 2 and case.trade.payoff != "geometric" else 48
    return {
        "today": [(0.0, model.start[None])],
        "paths": [(t, ordinary(t, count)) for t in sorted(between + on_dates)],
        "near dates": [(t, ordinary(t, 4 * count)) for t in near],
        "stressed": [(t, stressed(t, count)) for t in [0.0, *between[1::2]]],
    }


def _floors(case, terms):
    """A share of the price, delta and gamma of an at-the-money option with this payoff's slope."""
    model, assets = model_of(case.market), len(case.market.assets)
    spots, move = model.start[:assets], (model.volatility(0.0, model.start) / model.start)[:assets].mean()
    move = min(float(move) * math.sqrt(terms.maturity), 1)
    returns = 0.3 * torch.randn(2048, assets, generator=torch.Generator().manual_seed(0))
    wide = spots * (returns + torch.linspace(-1, 1, 2048)[:, None]).exp()
    slopes = terms.payoff.greeks(wide, 1).delta
    if len(slopes := slopes[slopes.any(1)]):
        price, delta = float((slopes * spots).norm(dim=1).median()) * move, float(slopes.norm(dim=1).median())
    else:
        price, delta = 1, 1 / (move * float(spots.mean()))
    return NEGLIGIBLE * 0.4 * np.array([price, delta, delta / (move * float(spots.mean()))])


def _describe(case):
    trade, market = case.trade, case.market
    style = f"{len(trade.exercise)} odd dates" if isinstance(trade.exercise, tuple) else trade.exercise
    vol = float((model := model_of(market)).volatility(0.0, model.start)[0] / model.start[0])
    terms = f"{trade.payoff} {trade.type or ''}".strip()
    if getattr(trade, "barrier", None) is not None:
        terms += f", {getattr(trade, 'barrier_type', 'barrier')} {trade.monitoring}"
    setting = f"T={trade.maturity:.3g}, vol {vol:.0%}, r={Curve.of(market.rate).at(0):.1%}"
    setting += ", smile" * bool(market.smiles)
    setting += ", curves" * isinstance(market.rate, tuple) + f", {len(market.ex_dates())} ex-dates" * bool(
        market.ex_dates()
    )
    return f"{terms}, d={len(market.assets)}, {style}, {setting}"
