"""Weights for any conditions and any options, by weighted ridge least squares."""

import math
from collections.abc import Iterable

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.hedging.weights.solve import Situation, Solve, cash_units
from osmhedge.inputs.limits import check_memory
from osmhedge.markets.formulas.options import Options, Values, columns

LEAST_PENALTY = 1e-12
"""Keeps a singular system solvable when the ridge and the damping are both zero."""


class Ridge(Solve):
    """Offsets every vega and the second derivatives `pairs`, each weighted by its move over one period.

    It minimises |A w - b|² + Σ (ridge |Aₖ|² + εₖ²) wₖ², where column Aₖ is option k's weighted Greeks.
    """

    def __init__(
        self,
        options: Options,
        chosen: list[int],
        damping: float,
        ridge: float,
        pairs: Iterable[tuple[int, int]],
        most: int | None = None,
    ) -> None:
        """With `most`, it holds only that many of the options: the first that have not expired."""
        super().__init__(options, chosen, damping)
        self._ridge, self.most = ridge, min(most or len(chosen), len(chosen))
        self._assets, factors = len(options.market.assets), len(options.market.factors)
        # Each option has four entries: SS, Sx, xx and x. A first derivative is written as the pair (x, -1).
        terms = list(zip(self.first.tolist(), self.second.tolist(), strict=True))
        entries = [[(i, i), (min(i, j), max(i, j)), (j, j), (j, -1)] for i, j in terms]
        wanted = {(min(pair), max(pair)) for pair in pairs} | {(x, -1) for x in range(self._assets, factors)}
        conditions = sorted(wanted & {entry for option in entries for entry in option})
        row = {condition: n for n, condition in enumerate(conditions)}
        rows = [[row.get(entry, len(row)) for entry in option] for option in entries]
        self._rows = torch.tensor(rows, dtype=torch.long).reshape(-1, 4).T
        self._i, self._j = torch.tensor(conditions, dtype=torch.long).reshape(-1, 2).T
        self.order = 2 if any(j >= 0 for _, j in conditions) else 1
        self.uses_period = factors > self._assets
        check_memory(
            32 * len(conditions) * len(chosen),
            f"A solve of {len(conditions):,} conditions with {len(chosen):,} options",
            "List fewer hedge.instruments or hedge.conditions.",
        )

    def __call__(self, situation: Situation, period: float) -> Values:
        live = self._options.live(situation.time)[self.chosen]
        usable = (live & (live.cumsum(0) <= self.most)).to(situation.states)
        blocks = self._in_blocks(situation, len(self._i) * len(self.chosen))
        return torch.cat([self._solve(block, period, usable) for block in blocks])

    def _solve(self, situation: Situation, period: float, usable: Tensor) -> Values:
        states = situation.states
        moves = (
            self._model.volatility(situation.time, states)
            / cash_units(states, self._assets)
            * math.sqrt(period)
        )
        matrix, target = self._system(situation, moves)
        squares = torch.nn.functional.pad(moves[:, : self._assets].square(), (0, 1))
        floor = self._floor(situation) * (columns(squares, self.first) + columns(squares, self.second))
        floor = floor.square_() / 2
        norm = matrix.square().sum(1)
        total = (norm + floor).clamp_(min=1e-300)
        penalty = ((self._ridge * norm + floor) / total).clamp_(min=LEAST_PENALTY)
        scale = usable * total.rsqrt()
        return scale * _penalised(matrix * scale[:, None], target, penalty)

    def _system(self, situation: Situation, moves: Tensor) -> tuple[Tensor, Tensor]:
        """Rows are scaled so that each is the standard deviation of the PnL that its Greek earns."""
        quotes, need, i, j = situation.quotes, situation.need, self._i, self._j
        matrix = moves.new_zeros(len(moves), len(i) + 1, len(self.chosen))
        entries = torch.stack([*quotes.second_order(), quotes.second_delta], 1)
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
