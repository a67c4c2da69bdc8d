import pytest
import torch
from samples import MARKET, option, start

from osmhedge import Trade
from osmhedge.contracts.payoffs import Custom, payoff_of
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.numerics.seeds import stream

SPOTS = start(MARKET) * (0.3 * torch.randn(2000, 4, generator=stream(1), dtype=torch.float64)).exp()
WEIGHTS = (0.5, 1.25, 0.75, 1.0)


def basket(payoff, type="call", **terms):
    return payoff_of(option(payoff, type, "all", **terms), 4)


def corridor(**bounds):
    return payoff_of(Trade(id="c", payoff="corridor", maturity=1, **bounds), 4)


@pytest.mark.parametrize(
    ("payoff", "expected"),
    [
        (basket("arithmetic", strike=2), 1.75),
        (basket("arithmetic", "put", strike=-3, weights=(1, -2, 0, -1)), 8),
        (basket("geometric", strike=2), 8**0.5 - 2),
        (basket("geometric", "put", strike=1, weights=(1, -1, 0, 0)), 0.5),
        (basket("max", strike=5), 3),
        (basket("min", "put", strike=5, weights=(4, 1, 1, 1)), 3),
        (corridor(lower=1, upper=8), 1),
        (corridor(lower=1.5), 0),
        (corridor(upper=7), 0),
    ],
)
def test_payoffs_by_hand(payoff, expected):
    assert payoff(torch.tensor([[1.0, 2, 4, 8]])).item() == pytest.approx(expected)


@pytest.mark.parametrize("name", ["arithmetic", "geometric", "max", "min"])
def test_a_payoffs_own_gamma_is_autograds_and_ignores_other_factors(name):
    payoff = basket(name, weights=WEIGHTS, strike=60)
    states = torch.cat([SPOTS[:50], torch.zeros(50, 1)], 1)
    expected = PathGreeks.by_autograd(lambda x: payoff(x[:, :4]), states, 2)
    torch.testing.assert_close(payoff.greeks(states, 2).gamma, expected.gamma)


def test_jumps_and_directions_of_a_users_function_are_measured():
    ratio = Custom(4, lambda s: (s[:, 0] ** 2 / s[:, 1] - 100).relu())
    assert not ratio.jumps(SPOTS)
    torch.testing.assert_close(
        ratio.directions(lambda: SPOTS).abs(), torch.tensor([[2 / 3, 1 / 3, 0, 0]]).double()
    )
    knocked_out = Custom(4, lambda s: (s[:, 0] - 100).relu() * (s[:, 1] < 120))
    assert knocked_out.jumps(SPOTS)
    assert knocked_out.directions(lambda: SPOTS) is None
    assert Custom(4, lambda s: s.amax(1)).directions(lambda: SPOTS) is None
