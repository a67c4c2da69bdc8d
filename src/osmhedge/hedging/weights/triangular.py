"""Gamma weights by back-substitution, for one vanilla on each asset and one exchange option on each pair."""

import torch

from osmhedge.hedging.instruments.choice import unpaired
from osmhedge.hedging.weights.ridge import Ridge
from osmhedge.hedging.weights.solve import Situation, Solve, Task
from osmhedge.markets.formulas.options import Values, columns
from osmhedge.numerics.sums import add_at


class Triangular(Solve):
    """Each cross-gamma fixes an exchange option's weight; each vanilla takes what is left on the diagonal.

    To offset a gamma b with an option of gamma a, it holds b a / (a² + ε²), which is a damped b / a. A
    cross-gamma that the damping leaves over, or that has no exchange option, is regressed onto the diagonal.
    """

    well_conditioned = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._vanillas = count = sum(i == j for i, j in task.targets)
        self._exchanges = self._cross_regressions(self._first[count:], self._second[count:])

    def __call__(self, now: Situation, period: float) -> Values:
        each, count = now.options.gamma, self._vanillas
        needed = now.need.gamma.to(each)
        weights = self._floor(now).square_().addcmul_(each, each).clamp_(min=torch.finfo(each.dtype).tiny)
        torch.div(each, weights, out=weights)
        diagonal = self._diagonal(needed)

        # An exchange option's cross-gamma is minus its gamma in each of its two assets.
        place, sides = self._exchanges
        cross = columns(needed.flatten(1), place)
        hedged = weights[:, count:].mul_(cross).neg_() * each[:, count:]
        left_over = cross.add_(hedged)
        hedged.neg_()
        for asset, share in sides:
            add_at(diagonal, 1, asset, torch.addcmul(hedged, left_over, share.to(needed)))

        weights[:, :count].mul_(columns(diagonal, self._first[:count]))
        return weights


def triangular_or_ridge(task: Task) -> Solve:
    """The triangular solve if each condition that should have an option has exactly one; else the ridge."""
    targets = set(task.targets)
    has_vanillas = {(i, i) for pair in targets for i in pair} <= targets
    is_covered = set(task.conditions) - targets <= unpaired(task.options.market)
    return (Triangular if has_vanillas and is_covered and len(targets) == len(task.targets) else Ridge)(task)
