"""Gamma weights by back-substitution, for one vanilla an asset and one exchange option a pair."""

from collections.abc import Collection

import torch

from osmhedge.hedging.weights.solve import Situation, Solve
from osmhedge.markets.formulas.options import Options, Values, columns
from osmhedge.numerics.sums import add_at


class Triangular(Solve):
    """Each cross-gamma fixes an exchange option's weight; each vanilla takes what is left on the diagonal.

    Divisions are damped, b a / (a² + ε²). A cross-gamma r that is then left over earns 2 r xᵢ xⱼ for returns
    x, and the vanillas take its regression on xᵢ² and xⱼ². So too for the `unpaired`, which have none.
    """

    well_conditioned = True

    def __init__(
        self, options: Options, chosen: list[int], damping: float, unpaired: Collection[tuple[int, int]] = ()
    ) -> None:
        assets = len(options.market.assets)
        vanillas = [
            k for k, second in zip(chosen, options.second[chosen].tolist(), strict=True) if second == assets
        ]
        super().__init__(options, [*vanillas, *sorted(set(chosen) - set(vanillas))], damping)
        self._count = count = len(vanillas)
        self._exchanges = self._pairs(self.first[count:], self.second[count:])
        self._unpaired = torch.tensor(sorted(unpaired), dtype=torch.long).reshape(-1, 2).T

    def __call__(self, situation: Situation, period: float) -> Values:
        own, count = situation.quotes.gamma, self._count
        gamma = situation.need.gamma.to(own)
        weights = self._floor(situation).square_().addcmul_(own, own).clamp_(min=torch.finfo(own.dtype).tiny)
        torch.div(own, weights, out=weights)
        diagonal, flat = self._diagonal(gamma, self._unpaired), gamma.flatten(1)

        place, sides = self._exchanges
        cross = columns(flat, place)
        hedged = weights[:, count:].mul_(cross).neg_() * own[:, count:]
        left_over = cross.add_(hedged)
        hedged.neg_()
        for asset, share in sides:
            add_at(diagonal, 1, asset, torch.addcmul(hedged, left_over, share.to(gamma)))

        weights[:, :count].mul_(columns(diagonal, self.first[:count]))
        return weights
