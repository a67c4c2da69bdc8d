"""The evidence on a trained trade: residuals by date, and warnings."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from osmhedge.contracts.payoffs import Custom
from osmhedge.evidence.error_bars import ORDINARY_TOLERANCES, TOLERANCES
from osmhedge.expectation.continuation import Continuations
from osmhedge.expectation.group_step import expectation
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.watch import Watch
from osmhedge.markets.carry import RUINED
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.evidence import Bounds, DateFit, Evidence
from osmhedge.pricing.record import Stored, TradeRecord

_WIDEST = 0.01
"""The share of the price that its interval may span without a warning."""
_STILL, _OFTEN = 0.1, 0.3
"""A vol below this share of its usual size, on this share of the paths, calls for a warning."""


def assess(
    problem: Problem,
    continuation: Continuations,
    losses: Mapping[float, float],
    bounds: Bounds | None,
    remedy: str,
    like: Tensor,
    errors: tuple[float, float, float] | None = None,
) -> Evidence:
    """`remedy` is a sentence on which setting to raise. `errors` are of price, delta and gamma."""
    fits = tuple(
        DateFit(time, losses[time], _residual(problem, continuation, time, later, like))
        for time, later in pairwise(problem.grid)
    )
    today, origin = continuation(0.0), problem.space.origin.to(like.device)[None]
    price = float(problem.product.value(0.0, today, problem.terms.status)(origin))
    # Moves under a local vol take their length from the surface.
    is_on_grid = problem.terms.american or not problem.space.steps_far
    evidence = judged(fits, price, float(problem.floors[0]), bounds, remedy, errors, is_on_grid)
    return replace(
        evidence, warnings=(*evidence.warnings, *_ruin_warning(problem), *_stillness_warning(problem))
    )


def _ruin_warning(problem: Problem) -> list[str]:
    """To a geometric mean, the little that a cash dividend leaves of a spot is far from zero."""
    model, payoff, maturity = problem.model, problem.terms.payoff, problem.terms.maturity
    if not model.carry.cash(0.0, maturity).any():
        return []
    paths = model.simulate([0.0, maturity], 2048, stream(problem.seed, "ruin"), real_world=False)
    start, ends = paths[..., : payoff.size]
    is_ruined = ends < RUINED * start
    paid, at_zero = payoff(ends), payoff(ends.where(~is_ruined, 1e-300))
    if not (paid - at_zero).mean().abs() > TOLERANCES[0] / 2 * paid.mean().abs().maximum(problem.floors[0]):
        return []
    return [
        f"Cash dividends take a whole spot on {float(is_ruined.any(1).double().mean()):.1%} of paths. A "
        "millionth of it is then kept, and the price depends on that. Give distant dividends as fractions."
    ]


def _stillness_warning(problem: Problem) -> list[str]:
    """Each date's network blurs a spike as the next one does, so no short simulation shows that error."""
    model, maturity, count = problem.model, problem.terms.maturity, len(problem.model.market.assets)
    if problem.space.is_exact:
        return []
    start, ends = model.simulate([0.0, maturity], 2048, stream(problem.seed, "stillness"), real_world=False)
    today, then = ((model.volatility(t, x) / x)[:, :count] for t, x in ((0.0, start), (maturity, ends)))
    if (share := float((then < _STILL * today.maximum(then.mean(0))).any(1).double().mean())) < _OFTEN:
        return []
    return [
        f"On {share:.0%} of paths a vol ends near zero. There gamma spikes near a strike more sharply than "
        "the networks follow, and may be off by half or more. The error bars do not show that."
    ]


def judged(
    fits: Sequence[DateFit],
    price: float,
    floor: float,
    bounds: Bounds | None,
    remedy: str,
    errors: tuple[float, float, float] | None,
    is_on_grid: bool = True,
) -> Evidence:
    """`price` is the network's today. One below `floor` is judged against that."""
    scale, warnings = max(abs(price), floor), []
    if bounds is not None:
        low, high = bounds.interval
        if high - low > _WIDEST * scale:
            cause = (
                remedy
                if 4 * bounds.discretisation < high - low or not is_on_grid
                else "Its time steps hide that much: raise grid.steps."
            )
            warnings.append(
                f"The price is uncertain: its 95% interval, {low:.5g} to {high:.5g}, is wide. "
                f"Its delta and gamma may be off too. {cause}"
            )
        # One date's errors are measured against the later networks. The interval shows how they add up.
        miss = max(low - price, price - high) / scale
        if errors is not None:
            errors = (math.hypot(errors[0], max(miss, 0.0)), *errors[1:])
        if miss > TOLERANCES[0]:
            warnings.append(
                f"The network's price, {price:.5g}, disagrees with the interval, {low:.5g} to {high:.5g}, "
                f"so values and Greeks at other times and states may be as far off. {remedy}"
            )
    if large := too_large(errors or (), ORDINARY_TOLERANCES):
        warnings.append(f"Its errors against simulation are up to {large}. {remedy}")
    return Evidence(tuple(fits), price, bounds, tuple(warnings), *errors or ())


def too_large(errors: Sequence[float], tolerances: Sequence[float] = TOLERANCES) -> str:
    """Those of the errors in price, delta and gamma that call for a warning, in words."""
    named = zip(("price", "delta", "gamma"), errors, tolerances, strict=False)
    return " and ".join(f"{error:.1%} in {name}" for name, error, most in named if not error <= most)


def _residual(
    problem: Problem, continuation: Continuations, time: float, later: float, like: Tensor
) -> float:
    """The root-mean-square gap between the network and its one-step expectation, on real-world states."""
    space, generator = problem.space, stream(problem.seed, "residual", time)
    shock = torch.randn(48, space.size, generator=generator).to(like)
    points = space.scatter(time, space.origin.to(like).expand_as(shock), shock, torch.ones_like(shock[:, :1]))
    held, gaps, barrier = continuation(time), [], problem.terms.product.barrier
    assert held is not None
    possible = set(problem.terms.product.possible(time))
    for group in ([status for status in own if status in possible] for own in problem.groups):
        if not group:
            continue
        status = torch.tensor(group, device=like.device)[torch.arange(len(points)) % len(group)]
        gap = expectation(problem, (time, later), continuation(later), points, status, 64, generator)
        gap -= held.waiting(points, status)
        if not problem.driver.linear:
            greeks = PathGreeks.by_autograd(partial(held, status=group[0]), points, 1)
            gap += (later - time) * problem.excess(time, (time, later), points, greeks)
        if barrier is not None and barrier.threatens(group[0]):
            gap = gap.masked_fill(Watch(barrier, problem.model).is_lost(time, space.states(points)), 0.0)
        gaps.append(gap)
    return float(torch.cat(gaps).square().mean().sqrt())


def record_of(
    problem: Problem, kind: str, by_time: Mapping[float, Stored], evidence: Evidence, shared: Stored
) -> TradeRecord:
    """A trade's record, from the tensors of its surface at each date."""
    shared = dict(shared) | ({} if problem.directions is None else {"directions": problem.directions})
    payoff = problem.terms.payoff
    if isinstance(payoff, Custom):
        shared |= {"sample_spots": problem.probe[:64], "sample_payoffs": payoff(problem.probe[:64])}
    times = tuple(sorted(by_time))
    by_date = tuple(by_time[time] for time in times)
    return TradeRecord(
        kind,
        times,
        by_date,
        shared,
        problem.terms.events,
        problem.whole_market,
        payoff.non_negative,
        evidence,
    )
