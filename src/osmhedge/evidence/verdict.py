"""The evidence on a trained trade, with the warnings that it calls for."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Findings:
    """What was measured about a trade, and which of it is beyond the tolerance."""

    price: float
    """The networks' price today."""
    floor: float
    """A price below this is judged against it."""
    bounds: Bounds | None
    on_paths: Sequence[float] = ()
    near_dates: Sequence[float] = ()
    """The errors of price, delta and gamma along paths, and just before the last kinks."""
    tolerance: float = 1.0
    """The factor on all the tolerances."""

    @property
    def errors(self) -> Sequence[float]:
        """One date's errors are measured against the later networks. The interval shows how they add up."""
        return self.on_paths and (math.hypot(self.on_paths[0], self._miss), *self.on_paths[1:])

    @property
    def parts_of_a_wide_interval(self) -> tuple[float, float, float]:
        """What noise, the time steps and the gap between the bounds add. All are 0 if it is narrow enough."""
        if self.bounds is None:
            return 0.0, 0.0, 0.0
        low, high = self.bounds.interval
        if not high - low > self.tolerance * _WIDEST * self._scale:
            return 0.0, 0.0, 0.0
        gap, steps = self.bounds.upper - self.bounds.lower, 2 * self.bounds.discretisation
        return high - low - gap, steps, gap - steps

    @property
    def disagrees(self) -> bool:
        """Whether the networks' price lies too far from the interval."""
        return self._miss > self.tolerance * TOLERANCES[0]

    @property
    def too_large_on_paths(self) -> str:
        return self._too_large(self.errors, ORDINARY_TOLERANCES)

    @property
    def too_large_near_dates(self) -> str:
        return self._too_large(self.near_dates, TOLERANCES)

    @property
    def fall_short(self) -> bool:
        """Whether anything is beyond the tolerance."""
        is_wide = any(self.parts_of_a_wide_interval)
        return is_wide or self.disagrees or bool(self.too_large_on_paths or self.too_large_near_dates)

    @property
    def _scale(self) -> float:
        return max(abs(self.price), self.floor)

    @property
    def _miss(self) -> float:
        low, high = self.bounds.interval if self.bounds else (self.price, self.price)
        return max(low - self.price, self.price - high, 0.0) / self._scale

    def _too_large(self, errors: Sequence[float], tolerances: Sequence[float]) -> str:
        """Those of the errors in price, delta and gamma that call for a warning, in words."""
        named = zip(NAMES, errors, tolerances, strict=False)
        return " and ".join(f"{x:.1%} in {name}" for name, x, most in named if not x <= self.tolerance * most)


def verdict(problem: Problem, fits: Sequence[DateFit], findings: Findings, remedy: str) -> Evidence:
    """`remedy` is a sentence on which setting to raise."""
    price, bounds, warnings = findings.price, findings.bounds, []
    low, high = bounds.interval if bounds else (price, price)
    if any(parts := findings.parts_of_a_wide_interval):
        # Moves under a local vol take their length from the surface, and not from the grid.
        is_coarse = (problem.terms.american or not problem.space.steps_far) and 2 * parts[1] >= high - low
        warnings.append(
            f"The price is uncertain: its 95% interval, {low:.5g} to {high:.5g}, is wide. Its delta and "
            f"gamma may be off too. {_FINER_GRID if is_coarse else remedy}"
        )
    if findings.disagrees:
        warnings.append(
            f"The network's price, {price:.5g}, disagrees with the interval, {low:.5g} to {high:.5g}, "
            f"so values and Greeks at other times and states may be as far off. {remedy}"
        )
    if large := findings.too_large_on_paths:
        warnings.append(f"Its errors against simulation are up to {large}. {remedy}")
    warnings += [*_ruin_warning(problem, findings.floor), *_stillness_warning(problem)]
    if large := findings.too_large_near_dates:
        warnings.append(f"Just before its dates, its errors are up to {large}. {remedy}")
    return Evidence(tuple(fits), price, bounds, tuple(warnings), *findings.errors)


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
