import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import lsqr

from osmhedge import Asset, Book, Market, Trade
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.weights.hedges import Hedges
from osmhedge.hedging.weights.ridge import Ridge
from osmhedge.hedging.weights.solve import Situation
from osmhedge.hedging.weights.triangular import Triangular
from osmhedge.inputs.instruments import Instrument
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.greeks import PathGreeks

BOOK = Book([Trade(id="x", payoff="max", type="call", strike=100, maturity=1)])
EXACT = {"damping": 0, "ridge": 0}


class Case:
    """A strategy's answer to a random need, with each option's Greeks written out in full."""

    def __init__(self, market, name, seed=0, paths=5, t=0.3, **values):
        self.hedges = Hedges.of(BOOK, market, HedgeSettings(**values), [name])
        (strategy,), options, model = self.hedges.strategies, self.hedges.options, model_of(market)
        generator, d = torch.Generator().manual_seed(seed), len(market.factors)
        self.states = model.simulate([0, t], paths, generator)[1]
        noise = torch.randn(paths, d + 1, d, generator=generator, dtype=torch.float64)
        self.need = PathGreeks(noise[:, 0, 0], noise[:, 0], noise[:, 1:] + noise[:, 1:].mT)
        self.solve, greeks = strategy.solve, options.greeks(t, self.states)
        self.position = strategy.position(Situation(t, self.states, self.need, greeks), 0.01)
        self.weights = self.position.options
        delta, gamma = (
            noise.new_zeros(paths, len(options), d + 1),
            noise.new_zeros(paths, len(options), d + 1, d + 1),
        )
        first, cross, other = greeks.second_order()
        for k, (i, j) in enumerate(zip(options.first, options.second, strict=True)):
            delta[:, k, i], delta[:, k, j] = greeks.delta[:, k], greeks.second_delta[:, k]
            gamma[:, k, i, i], gamma[:, k, j, j] = first[:, k], other[:, k]
            gamma[:, k, i, j] = gamma[:, k, j, i] = cross[:, k]
        self.delta, self.gamma = delta[:, :, :d], gamma[:, :, :d, :d]
        self.delta_left = self.need.delta - (self.weights[:, :, None] * self.delta).sum(1)
        self.gamma_left = self.need.gamma - (self.weights[:, :, None, None] * self.gamma).sum(1)


def random_market(seed, size):
    random = np.random.default_rng(seed)
    spots, vols, dividends = random.uniform([1, 0.1, 0], [500, 0.6, 0.05], (size, 3)).T
    assets = [Asset(name=f"S{i}", spot=spots[i], vol=vols[i], dividend=dividends[i]) for i in range(size)]
    return Market(rate=0.03, assets=assets, correlation=np.corrcoef(random.normal(size=(size, 3 * size))))


def covariance_root(market):
    return model_of(market).diffusion(0.0, torch.ones(len(market.assets), dtype=torch.float64))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), size=st.integers(2, 7))
def test_the_triangular_solve_equals_lsqr(seed, size):
    case = Case(random_market(seed, size), "delta_gamma", seed, **EXACT)
    assert isinstance(case.solve, Triangular)
    upper = np.triu_indices(size)
    for weights, gammas, need in zip(case.weights, case.gamma.numpy(), case.need.gamma.numpy(), strict=True):
        expected = lsqr(gammas[:, *upper].T, need[upper], atol=0, btol=0, conlim=0, iter_lim=5000)[0]
        np.testing.assert_allclose(weights, expected, rtol=1e-6, atol=1e-10)
    torch.testing.assert_close(case.position.shares * case.states, case.delta_left)


def test_the_diagonal_strategy_holds_puts_only(market):
    case = Case(market, "delta_gamma_diagonal", **EXACT)
    assert case.hedges.option_names == ("A put 100 2029-01-03", "B put 25 2029-01-03", "C put 60 2029-01-03")
    assert case.gamma_left.diagonal(dim1=1, dim2=2).abs().max() < 1e-12


@pytest.mark.parametrize(("correlation", "vol"), [(1, 0.2), (1, 0.35), (-1, 0.3)])
def test_assets_that_move_as_one_need_no_exchange_option(correlation, vol):
    assets = [Asset(name=n, spot=s, vol=v) for n, s, v in [("A", 50, 0.2), ("B", 80, vol), ("C", 20, 0.3)]]
    matrix = [[1, correlation, 0.4], [correlation, 1, 0.4 * correlation], [0.4, 0.4 * correlation, 1]]
    market = Market(rate=0.02, assets=assets, correlation=matrix)
    case, root = Case(market, "delta_gamma", **EXACT), covariance_root(market)
    assert len(case.hedges.options) == 5
    assert (root.T @ case.gamma_left @ root).abs().max() < 1e-12


def test_only_what_the_book_depends_on_gets_an_instrument(market):
    book = Book([Trade(id="x", payoff="min", type="put", underlyings="C|A", strike=60, maturity=0.5)])
    hedges = Hedges.of(
        book, market.model_copy(update={"valuation_date": None}), HedgeSettings(), ["delta_gamma"]
    )
    assert hedges.option_names == ("A put 100 1Y", "C put 60 1Y", "A/C exchange 1.66667 1Y")


@pytest.mark.parametrize("name", ["delta_gamma_diagonal", "delta_gamma_sparse"])
def test_damping_phases_out_an_option_that_has_no_gamma(market, name):
    far = [Instrument(type="put", asset=asset, strike=0.5, maturity=1) for asset in "ABC"]
    assert Case(market, name, instruments=far, max_instruments=2).weights.abs().max() < 1e-9


def test_any_index_set_is_offset(market):
    case = Case(market, "custom", conditions=["B|A", ("A", "A"), "C|C"], **EXACT)
    assert len(case.hedges.options) == 3
    assert case.gamma_left[:, [0, 0, 2], [1, 0, 2]].abs().max() < 1e-9
    assert case.gamma_left[:, 1, 1].abs().min() > 1e-3


def test_too_few_options_give_the_weighted_least_squares(market):
    listed = [
        Instrument(type="call", asset="A", strike=100, maturity=2),
        Instrument(type="exchange", asset="B", other="A", strike=0.25, maturity=1),
        Instrument(type="exchange", asset="B", other="C", strike=0.4, maturity=1),
    ]
    case = Case(market, "delta_gamma", instruments=listed, **EXACT)
    assert isinstance(case.solve, Ridge)
    vols = torch.tensor([0.25, 0.4, 0.15], dtype=torch.float64)
    moves = vols[:, None] * vols
    expected = torch.linalg.lstsq(
        (case.gamma * moves).flatten(2).mT, (case.need.gamma * moves).flatten(1)[..., None]
    )
    torch.testing.assert_close(case.weights, expected.solution[..., 0])


def test_too_many_options_meet_every_condition(market):
    listed = [
        Instrument(type="put", asset=a.name, strike=a.spot * k, maturity=1)
        for a in market.assets
        for k in (0.9, 1, 1.1)
    ]
    case = Case(market, "delta_gamma_diagonal", instruments=listed, **EXACT)
    assert case.gamma_left.diagonal(dim1=1, dim2=2).abs().max() < 1e-9
    assert (case.weights != 0).all()


@pytest.mark.parametrize("rung", range(4))
def test_each_heston_strategy_offsets_its_greeks_with_as_many_puts(heston_pricer, rung):
    name = "_".join(["delta", "vega", "gamma", "vomma", "vanna"][: rung + 2])
    case = Case(heston_pricer.market, name, **EXACT)
    left = torch.stack([case.delta_left[:, 1], *case.gamma_left[:, [0, 1, 0], [0, 1, 1]].T], 1).abs()
    assert left[:, : rung + 1].max() < 1e-3 and (left[:, rung + 1 :] > 1e-3).all()
    assert ((case.weights != 0).sum(1) == rung + 1).all()


def test_a_heston_strategy_moves_on_to_the_next_put_when_one_expires(heston_pricer):
    listed = [Instrument(type="put", asset="A", strike=10, maturity=t) for t in (0.2, 1, 2)]
    case = Case(heston_pricer.market, "delta_vega", instruments=listed, **EXACT)
    assert (case.weights != 0).all(0).tolist() == [False, True, False]


@pytest.mark.parametrize("count", [1, 3, 6])
def test_the_sparse_strategy_is_forward_selection(count):
    market = random_market(3, 5)
    case, root = Case(market, "delta_gamma_sparse", max_instruments=count, **EXACT), covariance_root(market)
    features, needs = (
        (root.T @ case.gamma @ root).flatten(2).numpy(),
        (root.T @ case.need.gamma @ root).flatten(1),
    )
    for weights, columns, need in zip(case.weights.numpy(), features, needs.numpy(), strict=True):
        picked = []
        for _ in range(count):
            fits = {k: np.linalg.lstsq(columns[[*picked, k]].T, need) for k in range(15) if k not in picked}
            picked.append(min(fits, key=lambda k: fits[k][1][0]))
        assert np.count_nonzero(weights) == count
        np.testing.assert_allclose(weights[picked], fits[picked[-1]][0], rtol=1e-6)


def test_the_sparse_strategy_with_every_option_is_the_full_one(market):
    sparse = Case(market, "delta_gamma_sparse", max_instruments=100, **EXACT)
    torch.testing.assert_close(sparse.weights, Case(market, "delta_gamma", **EXACT).weights)


def test_the_sparse_strategy_copes_with_options_that_duplicate_each_other(market):
    listed = [Instrument(type=k, asset=a, strike=50, maturity=2) for a in "AB" for k in ("put", "call")]
    case = Case(market, "delta_gamma_sparse", instruments=listed, max_instruments=4, **EXACT)
    assert ((case.weights != 0).sum(1) == 2).all() and case.weights.isfinite().all()
