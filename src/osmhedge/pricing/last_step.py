"""The value just before a kink, where gamma has no bound: each state takes the last step itself."""

from dataclasses import dataclass

from torch import Tensor

from osmhedge.expectation import step_greeks as quadrature
from osmhedge.expectation.step_greeks import ValueFunction
from osmhedge.markets.state_space import StateSpace
from osmhedge.numerics import draws
from osmhedge.numerics.draws import Shocks
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream

_CLEAR_OF_KINKS = 0.01
"""Where the last network's gradient is within this share of the next date's, no kink is near."""
_LINE_NODES = {"jump": 2048, "kink": 96}
_PAIRS_A_COORDINATE = {"jump": 1024, "marked kink": 128, "slight kink": 32, "clear": 2}
_MOST_PAIRS = {"network": 512, "payoff": 2048}
"""By what each draw evaluates."""


@dataclass(frozen=True)
class LastStep:
    space: StateSpace
    value: ValueFunction
    """At `end`."""
    end: float
    jumps: bool
    is_marked: bool
    """Dates that follow each other closely leave only slight kinks."""
    is_maturity: bool

    @property
    def by_values(self) -> bool:
        """Whether derivatives come from likelihood ratios, which need no `near`."""
        return self.jumps or (self.space.steps_far and self.space.size == 1)

    def near(self, t: float, points: Tensor, slope: Tensor, typical_slope: float) -> Tensor:
        """Which points may reach a kink, given the last network's `slope`."""
        ahead = points + ((self.end - t) * self.space.forward_drift(t, self.end)).to(points)
        final = PathGreeks.by_autograd(self.value, ahead, 1).delta * self.space.carry.discount(t, self.end)
        return (slope - final).norm(dim=1) > _CLEAR_OF_KINKS * (slope.norm(dim=1) + typical_slope)

    def greeks(self, t: float, points: Tensor, near: Tensor, order: int) -> PathGreeks:
        greeks = PathGreeks.zeros(points, 2)
        for rows, is_near in ((near, True), (~near, False)):
            if rows.any():
                shocks, period = self._shocks(t, is_near, points), (t, self.end)
                greeks.put(
                    rows,
                    quadrature.expected(self.space, self.value, points[rows], period, shocks, self.by_values),
                )
        return greeks.scaled(self.space.carry.discount(t, self.end)).up_to(order)

    def _shocks(self, t: float, is_near: bool, like: Tensor) -> Shocks:
        space = self.space
        size = like.shape[1] if space.transition(t, self.end) else space.shocks(t, self.end)
        if size == 1:
            return quadrature.line_shocks(
                space, (t, self.end), _LINE_NODES["jump" if self.jumps else "kink"], like
            )
        kink = "marked kink" if self.is_marked else "slight kink"
        each = _PAIRS_A_COORDINATE["jump" if self.jumps else kink if is_near else "clear"]
        most = _MOST_PAIRS["payoff" if self.jumps or self.is_maturity else "network"]
        pairs = draws.power_of_two(each * like.shape[1], 16, most)
        return draws.antithetic(1, pairs, size, stream("last step"), like)
