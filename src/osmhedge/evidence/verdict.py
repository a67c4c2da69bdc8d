"""The evidence on a trained trade, with the warnings that it calls for."""

import math
from collections.abc import Iterator, Sequence

from osmhedge.evidence.errors import NAMES, ORDINARY_TOLERANCES, TOLERANCES
from osmhedge.expectation.problem import Problem
from osmhedge.markets.carry import RUINED
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.evidence import Bounds, DateFit, Evidence

_WIDEST = 0.01
"""The share of the price that its interval may span without a warning."""
_STILL, _OFTEN = 0.1, 0.3
"""A vol that ends below the first share of its usual size, on the second share of paths, is warned of."""
_FINER_GRID = "Its time steps hide that much: raise grid.steps."


def verdict(
    problem: Problem,
    fits: Sequence[DateFit],
    price: float,
    floor: float,
    bounds: Bounds | None,
    remedy: str,
    errors: Sequence[float] = (),
    near_dates: Sequence[float] = (),
) -> Evidence:
    """`price` is the networks' today, and one below `floor` is judged against that.

    `errors` are those of price, delta and gamma along paths, and `near_dates` those just before the last
    kinks. `remedy` is a sentence on which setting to raise.
    """
    scale, warnings = max(abs(price), floor), []
    if bounds is not None:
        low, high = bounds.interval
        if high - low > _WIDEST * scale:
            # Moves under a local vol take their length from the surface, and not from the grid.
            is_on_grid = problem.terms.american or not problem.space.steps_far
            is_coarse = is_on_grid and 4 * bounds.discretisation >= high - low
            warnings.append(
                f"The price is uncertain: its 95% interval, {low:.5g} to {high:.5g}, is wide. Its delta and "
                f"gamma may be off too. {_FINER_GRID if is_coarse else remedy}"
            )
        # One date's errors are measured against the later networks. The interval shows how they add up.
        miss = max(low - price, price - high) / scale
        errors = errors and (math.hypot(errors[0], max(miss, 0.0)), *errors[1:])
        if miss > TOLERANCES[0]:
            warnings.append(
                f"The network's price, {price:.5g}, disagrees with the interval, {low:.5g} to {high:.5g}, "
                f"so values and Greeks at other times and states may be as far off. {remedy}"
            )
    if large := _too_large(errors, ORDINARY_TOLERANCES):
        warnings.append(f"Its errors against simulation are up to {large}. {remedy}")
    warnings += [*_ruin_warning(problem, floor), *_stillness_warning(problem)]
    if large := _too_large(near_dates, TOLERANCES):
        warnings.append(f"Just before its dates, its errors are up to {large}. {remedy}")
    return Evidence(tuple(fits), price, bounds, tuple(warnings), *errors)


def _too_large(errors: Sequence[float], tolerances: Sequence[float]) -> str:
    """Those of the errors in price, delta and gamma that call for a warning, in words."""
    named = zip(NAMES, errors, tolerances, strict=False)
    return " and ".join(f"{error:.1%} in {name}" for name, error, most in named if not error <= most)


def _ruin_warning(problem: Problem, floor: float) -> Iterator[str]:
    """To a geometric mean, the little that a cash dividend leaves of a spot is far from zero."""
    model, payoff, maturity = problem.model, problem.terms.payoff, problem.terms.maturity
    if not model.carry.cash(0.0, maturity).any():
        return
    paths = model.simulate([0.0, maturity], 2048, stream(problem.seed, "ruin"), real_world=False)
    start, ends = paths[..., : payoff.size]
    is_ruined = ends < RUINED * start
    paid, at_zero = payoff(ends), payoff(ends.where(~is_ruined, 1e-300))
    if (paid - at_zero).mean().abs() > TOLERANCES[0] / 2 * paid.mean().abs().clamp(min=floor):
        yield (
            f"Cash dividends take a whole spot on {float(is_ruined.any(1).double().mean()):.1%} of paths. A "
            "millionth of it is then kept, and the price depends on that. "
            "Give distant dividends as fractions."
        )


def _stillness_warning(problem: Problem) -> Iterator[str]:
    """Each date's network blurs a spike as the next one does, so no short simulation shows that error."""
    model, maturity, count = problem.model, problem.terms.maturity, len(problem.model.market.assets)
    if problem.space.is_exact:
        return
    start, ends = model.simulate([0.0, maturity], 2048, stream(problem.seed, "stillness"), real_world=False)
    today, then = ((model.volatility(t, x) / x)[:, :count] for t, x in ((0.0, start), (maturity, ends)))
    if (share := float((then < _STILL * today.maximum(then.mean(0))).any(1).double().mean())) >= _OFTEN:
        yield (
            f"On {share:.0%} of paths a vol ends near zero. There gamma spikes near a strike more sharply "
            "than the networks follow, and may be off by half or more. The error bars do not show that."
        )
