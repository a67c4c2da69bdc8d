"""One date's networks while they are trained."""

import torch
from torch import Tensor, nn

from osmhedge.expectation.problem import Problem
from osmhedge.networks.network import Network
from osmhedge.training.general import regression
from osmhedge.training.general.features import Features, patterns_of
from osmhedge.training.general.regression import Fit, Rows
from osmhedge.training.general.training_set import TrainingSet
from osmhedge.training.optimizers import Linearised


class Networks(nn.Module):
    """price = `output` · (ψ(`hidden` · s), s), for the whitened features s of a point, which end with a 1.

    The delta and gamma networks are its gradient and its Hessian. `output` has a row for each status that has
    labels, and `offsets` moves the features from where they start.
    """

    def __init__(self, problem: Problem, features: Features, data: TrainingSet, moves_features: bool) -> None:
        super().__init__()
        self._start, self._scale, like = features, data.scale, data.points
        self.first_rows, self.whitening = data.rows(features.blocks)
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
        rows = rows or data.rows(self.features.blocks, self.whitening)[0]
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
        derivatives = self.features.jacobian(fit, self.whitening.matrix, data, self._patterns)
        return regression.linearised(fit, [self.offsets, self.hidden, self.output], derivatives)

    def outputs(self) -> Tensor:
        """The output layers, for the raw features and in money."""
        width, count = self.hidden.shape
        heights, direct, constant = (self.output.detach() * self._scale).split([width, count - 1, 1], 1)
        return torch.cat([heights, direct @ self.whitening.matrix.T, constant], 1)

    def frozen(self) -> Network:
        """The network of the first output, as a model stores it."""
        hidden = self.hidden.detach()
        weights = torch.cat([hidden[:, :-1] @ self.whitening.matrix.T, hidden[:, -1:]], 1)
        return Network(self.features.blocks, self.whitening.centre, weights, self.outputs()[0])
