"""The dense surface's derivatives against autograd through its own lower orders."""

from itertools import pairwise

import pytest
import torch

from osmhedge import Asset, Market
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.dense import DenseSurface, Perceptron

MODEL = model_of(Market(rate=0, assets=[Asset(name=f"S{i}", spot=20 * i, vol=0.2) for i in (1, 2, 3)]))
STATES = MODEL.start * MODEL.start.new_tensor([[0.9, 1.2, 1.0], [1.1, 0.8, 1.3]])
OWN = torch.tensor([0, 2])


def network(outputs):
    generator = torch.Generator().manual_seed(outputs)
    layers = [torch.randn(b, a + 1, generator=generator) for a, b in pairwise([3, 5, 4, outputs])]
    return Perceptron(tuple((layer[:, 1:], layer[:, 0]) for layer in layers))


def surface(**networks):
    return DenseSurface(MODEL.space(), networks, OWN, torch.tensor([[-0.5] * 3, [0.5] * 3]))


def test_the_jet_is_the_jacobian():
    function, points = network(2).to(STATES), STATES / 50
    expected = torch.autograd.functional.jacobian(lambda x: function(x).sum(0), points).transpose(0, 1)
    torch.testing.assert_close(function.with_jacobian(points), (function(points), expected))


def test_a_lone_price_network_has_its_own_derivatives():
    dense = surface(price=network(1))
    price = dense.networks["price"].to(STATES)
    found = dense.greeks(STATES, 2)
    expected = PathGreeks.by_autograd(lambda states: price(dense.space.points(states))[:, 0], STATES, 2)
    torch.testing.assert_close(found.delta[:, OWN], expected.delta[:, OWN])
    torch.testing.assert_close(found.gamma[:, OWN[:, None], OWN], expected.gamma[:, OWN[:, None], OWN])
    assert not found.delta[:, 1].any()


def test_gamma_without_a_network_is_the_symmetric_jacobian_of_delta():
    dense = surface(price=network(1), slope=network(2))
    jacobian = torch.autograd.functional.jacobian(lambda x: dense.greeks(x[None], 1).delta[0], STATES[0])
    gamma = dense.greeks(STATES, 2).gamma[0]
    torch.testing.assert_close(gamma[OWN[:, None], OWN], ((jacobian + jacobian.T) / 2)[OWN[:, None], OWN])


@pytest.mark.parametrize("outputs", [{}, {"slope": 2}, {"slope": 2, "bend": 4}])
def test_it_answers_on_the_states_device(outputs):
    dense = surface(price=network(1), **{name: network(size) for name, size in outputs.items()})
    states = STATES.to("meta")
    assert dense.greeks(states, 2).gamma.device == dense.outside(states).device == states.device
