"""Weights that also offset each asset's vega, in a market where vols are not risk factors."""

from dataclasses import replace

import torch
from torch import Tensor

from osmhedge.hedging.weights.ridge import Ridge
from osmhedge.hedging.weights.solve import Situation

_VOL_OF_VOL = 0.5
"""Vols are taken to move by this share of themselves in a year, which weighs vega against gamma."""


class RidgeWithVega(Ridge):
    """The ridge solve, with one more condition for each asset: its vega for a parallel shift of its vols."""

    uses_period = uses_vega = True

    def _system(self, now: Situation, moves: Tensor) -> tuple[Tensor, Tensor]:
        assert now.vega is not None
        gamma = now.need.gamma.clone()
        gamma.diagonal(dim1=1, dim2=2).copy_(self._diagonal(gamma))
        matrix, target = super()._system(replace(now, need=replace(now.need, gamma=gamma)), moves)
        vegas = self._task.vegas(now.time, now.states, now.options.gamma, self.chosen)
        rows = moves.new_zeros(len(moves), self.assets + 1, len(self.chosen))
        places = torch.stack([self._first, self._second]).to(moves.device)
        rows.scatter_(1, places.expand(len(moves), -1, -1), vegas.transpose(0, 1))
        vol_moves = _VOL_OF_VOL * moves
        matrix = torch.cat([matrix, rows[:, :-1] * vol_moves[:, :, None]], 1)
        return matrix, torch.cat([target, now.vega * vol_moves], 1)
