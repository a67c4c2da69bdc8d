"""Gamma weights by back-substitution, for one vanilla an asset and one exchange option a pair."""

from collections.abc import Collection

import torch
from torch import Tensor

from osmhedge.hedging.weights.solve import Situation, Solve, add_to_columns
from osmhedge.markets.formulas.options import Options, Values, columns


class Triangular(Solve):
    """Each cross-gamma fixes an exchange option's weight; each vanilla takes what is left on the diagonal.

    Divisions are damped, b a / (a² + ε²). A cross-gamma r that is then left over earns 2 r xᵢ xⱼ for returns
    x, and the vanillas take its regression on xᵢ² and xⱼ². For `twins`, which move as one, that is all of it.
    """

    well_conditioned = True

    def __init__(
        self, options: Options, chosen: list[int], damping: float, twins: Collection[tuple[int, int]] = ()
    ) -> None:
        assets = len(options.market.assets)
        vanillas = [
            k for k, second in zip(chosen, options.second[chosen].tolist(), strict=True) if second == assets
        ]
        super().__init__(options, [*vanillas, *sorted(set(chosen) - set(vanillas))], damping)
        self._count = count = len(vanillas)
        self._exchanges = self._pairs(self.first[count:], self.second[count:])
        self._twins = self._pairs(*torch.tensor(sorted(twins), dtype=torch.long).reshape(-1, 2).T)

    def __call__(self, situation: Situation, period: float) -> Values:
        own, count = situation.quotes.gamma, self._count
        gamma = situation.need.gamma.to(own)
        weights = self._floor(situation).square_().addcmul_(own, own).clamp_(min=torch.finfo(own.dtype).tiny)
        torch.div(own, weights, out=weights)
        diagonal, flat = gamma.diagonal(dim1=1, dim2=2).clone(), gamma.flatten(1)

        place, sides = self._exchanges
        cross = columns(flat, place)
        hedged = weights[:, count:].mul_(cross).neg_() * own[:, count:]
        left_over = cross.add_(hedged)
        hedged.neg_()
        for asset, share in sides:
            add_to_columns(diagonal, asset, torch.addcmul(hedged, left_over, share.to(gamma)))
        place, sides = self._twins
        for asset, share in sides if len(place) else ():
            add_to_columns(diagonal, asset, columns(flat, place) * share.to(gamma))

        weights[:, :count].mul_(columns(diagonal, self.first[:count]))
        return weights

    def _pairs(self, i: Tensor, j: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """Each pair's place in the flat gamma matrix, and each side's asset and regression coefficient."""
        covariance = self._covariance
        product = covariance[i, i] * covariance[j, j] + covariance[i, j] ** 2
        sides = [(a, 2 * covariance[i, j] * covariance[b, b] / product) for a, b in ((i, j), (j, i))]
        return i * (len(covariance) - 1) + j, sides
