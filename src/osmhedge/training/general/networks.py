"""One date's networks while they are trained."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from osmhedge.expectation.problem import Problem
from osmhedge.networks.features.blocks import Block
from osmhedge.networks.network import Network
from osmhedge.training.general import regression
from osmhedge.training.general.features import Features, patterns_of
from osmhedge.training.general.regression import Fit, Rows
from osmhedge.training.general.training_set import TrainingSet
from osmhedge.training.optimizers import Linearised


class Networks(nn.Module):
    """price = `output` · (ψ(`hidden` · s), s, g), for a point's whitened features s and gated terms g.

    s ends with a 1. The delta and gamma networks are the price's gradient and Hessian. `output` has a row for
    each status that has labels, and `offsets` moves the features from where they start.
    """

    def __init__(
        self,
        problem: Problem,
        features: Features,
        gates: Sequence[Block],
        data: TrainingSet,
        moves_features: bool,
    ) -> None:
        super().__init__()
        self._start, self._scale, like = features, data.scale, data.points
        self._gates = [block.to(like) for block in gates]
        self._gate_jets = data.jets(self._gates)
        self.first_rows, self.whitening = data.rows(features.blocks, self._gate_jets)
        moves = problem.space.over(0.0, problem.terms.maturity)
        self._patterns = patterns_of(moves, features.blocks if moves_features else ()).to(like)
        self.offsets = nn.Parameter(like.new_zeros(features.movable * len(self._patterns)))
        self.hidden, self.output = nn.Parameter(like.new_empty(0)), nn.Parameter(like.new_empty(0))

    @property
    def features(self) -> Features:
        return self._start.moved(self.offsets.detach(), self._patterns) if len(self.offsets) else self._start

    def forward(self, data: TrainingSet, targets: Tensor, rows: Rows | None = None) -> Fit:
        """The errors on the training set, with the best output layer for the other parameters, which it sets.

        It first widens any unit that is too sharp. Given `rows`, it does not compute the features again.
        """
        rows = rows or data.rows(self.features.blocks, self._gate_jets, self.whitening)[0]
        return self.adopted(
            regression.solve_output(rows, regression.blunt(rows, self.hidden.detach()), targets)
        )

    def adopted(self, fit: Fit) -> Fit:
        """Take the layers of `fit`, whose number of units may be new."""
        if fit.hidden.shape != self.hidden.shape:
            self.zero_grad()
        self.hidden.data, self.output.data = fit.hidden.clone(), fit.output.clone()
        return fit

    def linearised(self, data: TrainingSet, fit: Fit, with_features: bool) -> Linearised:
        """The loss of `fit` to second order: in both layers, and perhaps in the features' offsets."""
        if not with_features:
            return regression.linearised(fit, [self.hidden, self.output])
        derivatives = self.features.jacobian(fit, self.whitening, data, self._patterns)
        return regression.linearised(fit, [self.offsets, self.hidden, self.output], derivatives)

    def outputs(self) -> Tensor:
        """The output layers, for the raw features and in money."""
        (width, count), whitening = self.hidden.shape, self.whitening
        sizes = [width, count - 1, 1, whitening.gates, len(whitening.pairs)]
        heights, direct, constant, gates, products = (self.output.detach() * self._scale).split(sizes, 1)
        gates = gates / whitening.scales[len(whitening.matrix) :]
        products = products / whitening.scales[whitening.pairs].prod(1)
        return torch.cat([heights, direct @ whitening.matrix.T, gates, constant, products], 1)

    def frozen(self) -> Network:
        """The network of the first output, as a model stores it."""
        hidden, whitening = self.hidden.detach(), self.whitening
        unread = hidden.new_zeros(len(hidden), whitening.gates)
        weights = torch.cat([hidden[:, :-1] @ whitening.matrix.T, unread, hidden[:, -1:]], 1)
        return Network((*self.features.blocks, *self._gates), whitening.centre, weights, self.outputs()[0])
