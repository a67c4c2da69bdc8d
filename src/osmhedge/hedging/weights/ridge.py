"""Weights for any conditions and any options, by weighted ridge least squares."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.hedging.weights.solve import Situation, Solve, Task, cash_units
from osmhedge.inputs.limits import check_memory
from osmhedge.markets.formulas.options import Values, columns

LEAST_PENALTY = 1e-12
"""Keeps a singular system solvable when the ridge and the damping are both zero."""


class Ridge(Solve):
    """Offsets the task's second derivatives, and the delta in every risk factor that is not traded.

    It minimises |A w - b|² + Σ (ridge |Aₖ|² + εₖ²) wₖ², where column Aₖ holds option k's Greeks and b those
    that are needed. If it may hold only `most` options, it takes the first that have not expired.
    """

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        untraded = range(self.assets, len(task.options.market.factors))
        # An option on S and x has the Greeks SS, Sx, xx and x. The last is written as the pair (x, -1).
        terms = zip(self._first.tolist(), self._second.tolist(), strict=True)
        entries = [[(i, i), (min(i, j), max(i, j)), (j, j), (j, -1)] for i, j in terms]
        wanted = {*task.conditions, *((x, -1) for x in untraded)}
        conditions = sorted(wanted & {entry for option in entries for entry in option})
        row = {condition: n for n, condition in enumerate(conditions)}
        rows = [[row.get(entry, len(row)) for entry in option] for option in entries]
        self._rows = torch.tensor(rows, dtype=torch.long).reshape(-1, 4).T
        self._i, self._j = torch.tensor(conditions, dtype=torch.long).reshape(-1, 2).T
        self.order = 2 if any(j >= 0 for _, j in conditions) else 1
        self.uses_period |= bool(untraded)
        check_memory(
            32 * len(conditions) * len(self.chosen),
            f"A solve of {len(conditions):,} conditions with {len(self.chosen):,} options",
            "List fewer hedge.instruments or hedge.conditions.",
        )

    def __call__(self, now: Situation, period: float) -> Values:
        live = self._task.options.live(now.time)[self.chosen]
        usable = (live & (live.cumsum(0) <= self.most)).to(now.states)
        blocks = self._in_blocks(now, len(self._i) * len(self.chosen))
        return torch.cat([self._solve(block, period, usable) for block in blocks])

    def _solve(self, now: Situation, period: float, usable: Tensor) -> Values:
        vols = self._model.volatility(now.time, now.states) / cash_units(now.states, self.assets)
        moves = vols * math.sqrt(period)
        matrix, target = self._system(now, moves)
        squares = torch.nn.functional.pad(moves[:, : self.assets].square(), (0, 1))
        floor = self._floor(now) * (columns(squares, self._first) + columns(squares, self._second))
        floor = floor.square_() / 2
        norm = matrix.square().sum(1)
        total = (norm + floor).clamp_(min=1e-300)
        penalty = ((self._task.settings.ridge * norm + floor) / total).clamp_(min=LEAST_PENALTY)
        scale = usable * total.rsqrt()
        return scale * _penalised(matrix * scale[:, None], target, penalty)

    def _system(self, now: Situation, moves: Tensor) -> tuple[Tensor, Tensor]:
        """A, of shape (path, condition, option), and b, for factors whose deviations in a period are `moves`.

        Each row is scaled to be the standard deviation of the PnL that its Greek earns in the period.
        """
        options, need, i, j = now.options, now.need, self._i, self._j
        matrix = moves.new_zeros(len(moves), len(i) + 1, len(self.chosen))
        entries = torch.stack([*options.second_order(), options.second_delta], 1)
        matrix.scatter_(1, self._rows.to(moves.device).expand_as(entries), entries)
        target, size = columns(need.delta, i), columns(moves, i)
        if self.order == 2:
            is_second, j = (j >= 0).to(moves.device), j.clamp(min=0)
            target = torch.where(is_second, columns(need.gamma.flatten(1), i * moves.shape[1] + j), target)
            other = columns(moves, j) / (1 + (i == j).to(moves)).sqrt()
            size = torch.where(is_second, size * other, size)
        return matrix[:, :-1] * size[:, :, None], target * size


def _penalised(
    matrix: Float[Tensor, "path row option"], target: Float[Tensor, "path row"], penalty: Values
) -> Values:
    """argmin |A w - b|² + Σ penalty w², through the smaller of the two normal systems."""
    if matrix.shape[2] <= matrix.shape[1]:
        normal = matrix.mT @ matrix + torch.diag_embed(penalty)
        return torch.linalg.solve_ex(normal, matrix.mT @ target[:, :, None]).result[:, :, 0]
    spread = matrix.mT / penalty[:, :, None]
    normal = matrix @ spread
    normal.diagonal(dim1=1, dim2=2).add_(1.0)
    return (spread @ torch.linalg.solve_ex(normal, target[:, :, None]).result)[:, :, 0]
