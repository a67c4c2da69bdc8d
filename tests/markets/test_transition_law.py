"""The move under a local vol, against the pricing equation and against fine Euler steps."""

import math

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from samples import one_asset, option, start
from support.references.one_asset import IndexPde
from support.smile_markets import jump_table, ssvi_table

from osmhedge import Asset, InputError, Market
from osmhedge.expectation.step import Step
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.draws import antithetic
from osmhedge.numerics.seeds import stream

NODES = torch.linspace(-9, 9, 3001, dtype=torch.float64)
WEIGHTS = torch.softmax(-(NODES**2) / 2, 0)


def with_jumps(days=(4, 11, 30), vol=0.12, jumps=(2.0, -0.05, 0.04), **terms):
    flat = one_asset()
    table = jump_table(flat, np.array(days) / 365, vol, *jumps)
    return Market(rate=flat.rate, assets=[dict(flat.assets[0]) | {"vol": table}], **terms)


def ends(model, spots, first, last):
    return model.move(spots[:, None], first, last, NODES[:, None], False)[..., 0]


@pytest.mark.parametrize(
    ("first", "last", "limit"), [(0, 1e-3, 1e-3), (0, 1, 1e-3), (3, 6, 3e-3), (0, 30, 5e-3), (20, 21, 1e-3)]
)
def test_one_move_prices_a_put_over_any_period_of_a_steep_surface(first, last, limit):
    market, first, last = with_jumps(), first / 365, last / 365
    model, deviation = model_of(market), 12 * math.sqrt(last - first)
    spots = start(market) + deviation * torch.tensor([[-0.7], [0.0], [0.8]])
    exact = IndexPde(option(maturity=last), market, 2001, 100).continuation(first, spots).price
    found = (100 - ends(model, spots, first, last)).relu() @ WEIGHTS * model.discount(first, last)
    assert ((found - exact).abs() < limit * exact[1]).all()


@pytest.mark.parametrize("days", [0.1, 2])
def test_quadrature_gives_the_greeks_of_a_kink_without_its_gradient(days):
    market, period = with_jumps(), (4 / 365, (4 + days) / 365)
    model = model_of(market)
    space, spots = model.space(), start(market) + 0.6 * math.sqrt(days) * torch.linspace(-4, 4, 17)[:, None]
    step = Step(space, *period)
    put = step.greeks(
        lambda x: (100 - space.states(x)[:, 0]).relu(), space.points(spots), step.nodes(400, spots)
    )
    found = space.lift(put, spots)
    exact = IndexPde(option(maturity=period[1]), market, 2001, 100).continuation(period[0], spots)
    assert (found.delta - exact.delta).abs().max() < 3e-3
    assert (found.gamma - exact.gamma).abs().max() < 0.02 * exact.gamma.max()


def test_correlated_moves_agree_with_fine_euler_steps():
    flat = one_asset()
    tables = ssvi_table(flat, 0.2, -0.7, 1.0, [0.1, 0.5]), jump_table(flat, [0.1, 0.5], 0.35, 1.0, -0.1, 0.1)
    assets = [Asset(name=x, spot=100, dividend=0.02, vol=own) for x, own in zip("AB", tables, strict=True)]
    model, steps = model_of(Market(rate=0.04, assets=assets, correlation=0.7)), 250
    shocks = antithetic(1, 2**15, model.shocks(0, 0.5), stream(0), model.start).values[0]
    ours, theirs, generator = model.step(model.start, 0, 0.5, shocks), model.start.repeat(2**16, 1), stream(1)
    for t in np.linspace(0, 0.5, steps, endpoint=False).tolist():
        noise = torch.randn(theirs.shape, generator=generator).double() @ model.correlation_root.T
        deviations = model.volatility(t, theirs) / theirs * math.sqrt(0.5 / steps)
        theirs = theirs * (0.01 / steps - deviations**2 / 2 + deviations * noise).exp()
    for paid in (lambda x: (100 - x.amin(1)).relu(), lambda x: (x[:, 0] - x[:, 1]).relu()):
        assert (paid(ours).mean() - paid(theirs).mean()).abs() < 3 * paid(theirs).std() / 2**8


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    vol=st.floats(0.06, 1.2),
    jumps=st.tuples(st.floats(0.2, 8), st.floats(-0.6, 0.2), st.floats(0.05, 0.6)),
    gaps=st.lists(st.integers(1, 40), min_size=1, max_size=3),
    extrapolation=st.sampled_from(["constant", "widening"]),
    steps=st.sampled_from([1, 4, 30]),
    seed=st.integers(0, 99),
)
def test_on_any_accepted_surface_spots_stay_finite_and_keep_their_forwards(
    vol, jumps, gaps, extrapolation, steps, seed
):
    flat = one_asset()
    rows = np.array(jump_table(flat, np.cumsum(gaps) / 365, vol, jumps[0], vol * jumps[1], vol * jumps[2]))
    rows[:, 2] *= 1 + 0.01 * np.random.default_rng(seed).normal(size=len(rows))
    try:
        market = Market(rate=0.04, assets=[dict(flat.assets[0]) | {"vol": rows}], extrapolation=extrapolation)
    except InputError:
        assume(False)
    model, times = model_of(market), np.linspace(0, 3 * sum(gaps) / 365, steps + 1).tolist()
    paths = model.simulate(times, 2**14, stream(seed), real_world=False)
    assert (paths > 0).all() and paths.isfinite().all()
    # Rare draws carry much of a mean under steep wings, so each move's mean is taken by quadrature.
    gap = 0.0
    for spots, first, last in zip(paths[:, :64], times, times[1:], strict=False):
        means = ends(model, spots, first, last) @ WEIGHTS * math.exp(-0.02 * (last - first))
        gap += float((means - spots[:, 0]).mean())
    assert abs(gap) < 0.02
    far = model.start * torch.logspace(-9, 6, 31)[:, None]
    assert model.step(far.float(), 0, 5, torch.full((31, 1), -8.0)).log().isfinite().all()


def test_a_widened_smile_keeps_its_shape_in_deviations_and_not_its_short_wings():
    constant, widening = (model_of(with_jumps(extrapolation=x)) for x in ("constant", "widening"))

    def vol(model, t, deviations):
        spots = model.start * torch.tensor([[0.02 * t + 0.12 * math.sqrt(t) * deviations]]).exp()
        return (model.volatility(0.99 * t, spots) / spots).item()

    assert vol(widening, 20 / 365, -3) == vol(constant, 20 / 365, -3)
    for deviations in (-1, 0, 1):
        assert vol(widening, 480 / 365, deviations) == pytest.approx(
            vol(constant, 30 / 365, deviations), rel=0.02
        )
    assert vol(widening, 480 / 365, -1) < 0.8 * vol(constant, 480 / 365, -1)


def test_a_short_last_period_does_not_set_the_later_vol():
    """From Friday to Monday little happens."""
    variances = {28: 0.2**2 * 28, 31: 0.2**2 * 29}
    rows = [
        (days / 365, x, math.sqrt(total / days) * (1 - 0.002 * (x - 100)))
        for days, total in variances.items()
        for x in range(90, 111, 2)
    ]
    model = model_of(Market(rate=0.0, assets=[Asset(name="A", spot=100, vol=rows)], extrapolation="widening"))
    assert model.volatility(30 / 365, model.start).item() == pytest.approx(20 / math.sqrt(3), rel=0.05)
    assert model.volatility(1.0, model.start).item() == pytest.approx(20 * math.sqrt(13.5 / 15.5), rel=0.03)
