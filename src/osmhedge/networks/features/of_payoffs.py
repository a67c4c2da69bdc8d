"""Which features suit which payoff."""

import torch

from osmhedge.contracts.payoffs import Arithmetic, Corridor, Custom, Extreme, Geometric, Payoff
from osmhedge.networks.features.blocks import Block, GeometricMean, Linear, Sum
from osmhedge.networks.features.candidates import candidate_features, extreme_of
from osmhedge.networks.features.designed import (
    Diffusion,
    basket_features,
    corridor_features,
    extreme_features,
)


def payoff_features(payoff: Payoff, diffusion: Diffusion) -> tuple[list[Block], list[Block]]:
    """The features that the payoff's network must have, and candidates among which the fit chooses more.

    The candidates are the same ones, in the same order, at every date.
    """
    spots, identity = diffusion.spots, torch.eye(len(diffusion.trend)).to(diffusion.trend)
    match payoff:
        case Arithmetic():
            return basket_features(spots.new_tensor(payoff.weights) * spots, diffusion), []
        case Geometric():
            return [GeometricMean(spots.new_tensor([[1.0 if payoff.size > 1 else payoff.weights[0]]]))], []
        case Extreme():
            return extreme_features(spots.new_tensor(payoff.weights) * spots, payoff.side, diffusion), []
        case Corridor():
            scaled = spots * spots.new_tensor(payoff.scales or 1.0)
            return corridor_features(payoff.lower, payoff.upper, scaled, diffusion), []
    if len(identity) == 1 or len(identity) < payoff.size:
        return [GeometricMean(identity), Linear(identity)], []
    assert isinstance(payoff, Custom) and payoff.survey is not None
    if extreme := extreme_of(payoff.survey, spots):
        return extreme_features(*extreme, diffusion), []
    required: list[Block] = [Sum(identity)] if len(identity) <= diffusion.detail else []
    return required, candidate_features(payoff.survey, diffusion)
