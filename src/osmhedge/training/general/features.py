"""Learning a date's features: which candidates to take, and how far to move each from where it starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from osmhedge.markets.state_space import Moves
from osmhedge.networks.features.blocks import Block, feature_values
from osmhedge.networks.features.soft import normal
from osmhedge.pricing.record import Tensors
from osmhedge.training.general.regression import Fit
from osmhedge.training.general.training_set import TrainingSet, Whitening

_MOST_PATTERNS = 20
"""On more assets than this, offsets are smooth functions of the assets' traits."""
_GATES = 4
"""A candidate's coefficient may take this many values, over the range of the price."""


@dataclass(frozen=True)
class Features:
    """Blocks that start from the payoff and the time left, with learned offsets that carry between dates."""

    required: Sequence[Block]
    candidates: Sequence[Block]
    chosen: Int[Tensor, " chosen"]
    """The positions of the chosen features among all the candidates'."""
    offsets: Mapping[str, Float[Tensor, "table feature asset"]]
    """Each block's offsets, for all its features, chosen or not."""

    @classmethod
    def following(
        cls,
        required: Sequence[Block],
        candidates: Sequence[Block],
        parent: Mapping[str, Tensor],
        like: Tensor,
    ) -> "Features":
        """These blocks, with the choices and the offsets of another date's result."""
        offsets = {}
        for n, block in enumerate((*required, *candidates)):
            name, zeros = f"offsets{n}", like.new_zeros(len(block.learned), *block.tables().shape[1:])
            offsets[name] = parent[name].to(like) if parent.get(name, like).shape == zeros.shape else zeros
        chosen = parent.get("chosen", torch.zeros(0, dtype=torch.long))
        offered = sum(block.tables().shape[1] for block in candidates)
        chosen = chosen[chosen < offered]  # Today may offer fewer candidates than an earlier day did.
        return cls(
            [block.to(like) for block in required], [block.to(like) for block in candidates], chosen, offsets
        )

    def tensors(self) -> Tensors:
        return {"chosen": self.chosen, **self.offsets}

    @cached_property
    def _in_use(self) -> list[tuple[str, Block, Tensor]]:
        """Each block that has features in use: the name of its offsets, itself, and which those are."""
        used, first = [], 0
        for n, (name, block) in enumerate(zip(self.offsets, (*self.required, *self.candidates), strict=True)):
            rows = torch.arange(self.offsets[name].shape[1])
            if n >= len(self.required):
                rows, first = rows[torch.isin(rows + first, self.chosen)], first + len(rows)
            used += [(name, block, rows.to(self.offsets[name].device))] * bool(len(rows))
        return used

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(block.moved(self.offsets[name]).rows(rows) for name, block, rows in self._in_use)

    @property
    def movable(self) -> int:
        """How many rows of offsets are in use."""
        return sum(len(block.learned) * len(rows) for _, block, rows in self._in_use)

    def extended(self, count: int, data: TrainingSet) -> "Features":
        """These features and the candidates that best explain the labels of delta, up to `count` in all.

        If the value is a function of some features, its slope is a combination of theirs, with coefficients
        that change mostly with the value itself. So the choice needs no network.
        """
        present = sum(len(rows) for *_, rows in self._in_use)
        if not self.candidates or present >= count:
            return self
        step, prices = 1e-5 * data.directions, data.prices
        along = torch.cat(
            [
                feature_values([*self.blocks, *self.candidates], x + h)
                - feature_values([*self.blocks, *self.candidates], x - h)
                for x, h in zip(data.points.split(256), step.split(256), strict=True)
            ]
        )
        ranks = prices.argsort().argsort().to(along) * (_GATES - 1) / len(prices)
        gates = (1 - (ranks[:, None] - torch.arange(_GATES).to(along)).abs()).relu()
        design = (along[:, :, None] * gates[:, None, :]).flatten(1)
        design = torch.nn.functional.normalize(
            torch.cat([design, data.slopes[:, None]], 1), dim=0, eps=1e-100
        )
        gram, picks = design.T @ design, list(range(present))
        size, ridge = along.shape[1], 1e-6 * torch.eye(_GATES).to(along)
        for n in range(min(count, size - len(self.chosen))):
            grams = (
                gram[:-1, :-1].view(size, _GATES, size, _GATES).diagonal(dim1=0, dim2=2).permute(2, 0, 1)
                + ridge
            )
            if n >= present:
                moments = gram[-1, :-1].view(size, _GATES)
                gains = (torch.linalg.solve(grams, moments) * moments).sum(1)
                gains[[*picks, *(self.chosen + present).tolist()]] = -1
                picks.append(int(gains.argmax()))
            columns = gram[:, picks[n] * _GATES : (picks[n] + 1) * _GATES]
            gram = gram - columns @ torch.linalg.solve(grams[picks[n]], columns.T)
        return replace(self, chosen=torch.cat([self.chosen, torch.tensor(picks[present:]).long() - present]))

    def moved(self, change: Tensor, patterns: Tensor) -> "Features":
        """These features with `change` added to their offsets, in the order of `jacobian`'s rows."""
        offsets, by_asset = dict(self.offsets), change.view(-1, len(patterns)) @ patterns
        for name, block, rows in self._in_use:
            if count := len(block.learned) * len(rows):
                part, by_asset = by_asset[:count], by_asset[count:]
                offsets[name] = offsets[name].index_add(1, rows, part.unflatten(0, (-1, len(rows))))
        return replace(self, offsets=offsets)

    def jacobian(
        self, fit: Fit, whitening: Whitening, data: TrainingSet, patterns: Tensor
    ) -> Float[Tensor, "output offset row"]:
        """The rows' derivatives in the offsets. Those of delta and gamma are differences of the price's."""
        rows = fit.rows
        width, curved, mixing = len(fit.hidden), len(rows.emphasis), patterns.float()
        matrix, gates, pairs = whitening.matrix, whitening.gates, whitening.pairs
        through_units = (matrix @ (fit.hidden[:, :-1].T * fit.output[:, None, :width])).float()
        direct = (matrix @ fit.output[:, width : width + matrix.shape[1], None]).float()
        products = fit.output[:, fit.output.shape[1] - len(pairs) :][:, pairs[:, 1] < len(matrix)]
        through_gates = (
            products.view(len(products), gates, len(matrix)) / whitening.scales[: len(matrix)]
        ).mT

        def of_price(along: float, moved: float, count: int) -> Tensor:
            shares = rows.jets.new_tensor([1, along, moved, along * moved])
            features = shares @ rows.jets[:, :, :count].flatten(1)
            slopes = normal((fit.hidden @ features.view(-1, count)).float())[0]
            pulls = direct + through_units @ slopes
            if gates:
                pulls += (through_gates @ torch.tensordot(shares, rows.gated[:, :gates, :count], 1)).float()
            where = (data.points + along * data.directions + moved * data.moves)[:count].float()
            parts, sizes = [], [len(used) for *_, used in self._in_use]
            for block, pull in zip(self.blocks, pulls.split(sizes, 1), strict=True):
                if block.learned:
                    changes = mixing @ block.to(where).sensitivities(where)
                    parts.append((changes * pull[:, None, :, None]).flatten(1, 3))
            return torch.cat(parts, 1)

        small, wide = 0.02 * rows.sharpest, 0.05
        level = of_price(0, 0, len(data.points))
        slope = of_price(small, 0, len(data.points)).sub_(level).div_(small)
        parts = [level * rows.weight.float(), slope]
        if curved:
            ahead = (of_price(small, wide, curved) - of_price(0, wide, curved)) / small
            parts.append((ahead - slope[..., :curved]) * (rows.emphasis.float() / wide))
        return torch.cat(parts, 2)


def patterns_of(moves: Moves, blocks: Sequence[Block]) -> Float[Tensor, "pattern asset"]:
    """The ways in which offsets may vary over the assets. Assets that are alike keep the same ones."""
    tables = [block.tables().flatten(0, 1).cpu() for block in blocks if block.learned]
    if not tables:
        return moves.trend.new_zeros(0, 0)
    count = tables[0].shape[1]
    shared = moves.covariance[:count, :count].sum(1) / moves.vols[:count]
    traits = torch.cat([torch.stack([moves.vols[:count], moves.trend[:count], shared]), *tables])
    # Rows that single out an asset say nothing of its kind.
    traits = traits[(traits != 0).sum(1) > 1]
    traits = traits[traits.std(1) > 1e-6 * traits.abs().mean(1)]
    traits = (traits / traits.std(1, keepdim=True)).T if len(traits) else traits.T
    distances = (traits[:, None] - traits).square().sum(2) / max(traits.shape[1], 1)
    values, vectors = torch.linalg.eigh((-distances).exp())
    return vectors.T[values > 1e-10 * values[-1]][-_MOST_PATTERNS:]
