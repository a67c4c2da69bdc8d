import numpy as np
import pytest
import torch
from samples import CHANGING, MARKET, SMALL, TINY, option, start, today, train
from support.references.one_asset import IndexPde
from support.references.pde import TwoAssetValuation
from support.references.sobol import SobolValuation

from osmhedge import Asset, FastSolver, HestonAsset, InputError, Market, OutsideTrainedRegion
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream

DAY = 1 / 365


def paying(rate, vol, dividends, dividend=0.0):
    listed = [{"ex_date": t, "amount": amount} for t, amount in dividends]
    return Market(
        rate=rate, assets=[Asset(name="A", spot=100, vol=vol, dividend=dividend, discrete_dividends=listed)]
    )


SEVEN = paying(0.06, 0.25, [(n + 0.9, x) for n, x in enumerate([6, 6.5, 7, 7.5, 8, 8, 8])])
CURVES = paying({"3M": 0.05, "1Y": 0.04, "3Y": 0.03}, {"3M": 0.35, "1Y": 0.28, "3Y": 0.25}, [], 0.01)


def errors(found, truth, where=slice(None)):
    pairs = ((found.price, truth.price), (found.delta, truth.delta), (found.gamma, truth.gamma))
    return np.array([float((a - b)[where].norm() / b[where].norm()) for a, b in pairs])


@pytest.mark.parametrize(
    ("market", "terms", "price"),
    [
        (paying(0, 0.3, [(0.9, 7)]), {"type": "call"}, 9.07480),
        (paying(0.06, 0.3, [(0.5, 7)]), {"type": "call"}, 11.1062),
        (paying(0.06, 0.3, [(0.5, 7)]), {"type": "call", "exercise": "american"}, 11.6564),
        (SEVEN, {"type": "call", "maturity": 7}, 19.48229),
        (SEVEN, {"type": "call", "maturity": 7, "exercise": "american"}, 21.8613),
        (CURVES, {"maturity": 2, "exercise": 8}, 12.23564),
    ],
)
def test_known_values(market, terms, price):
    pricer, reference = train(option(**terms), market, steps=50), IndexPde(option(**terms), market)
    truth, (low, high) = reference.value(0, start(market))[0], pricer.evidence[0].bounds.interval
    assert float(truth.price) == pytest.approx(price, rel=1e-5)
    assert low - 1e-4 < price < high + 1e-4
    assert (errors(pricer.valuations[0].value(0, start(market))[0], truth) < [1e-4, 5e-4, 5e-3]).all()


def test_an_american_put_under_heston_with_a_dividend():
    """QuantLib's finite differences on a fine grid give these."""
    dividends = [{"ex_date": 184 * DAY, "amount": 5}]
    asset = HestonAsset(
        name="A", spot=100, v0=0.04, theta=0.04, kappa=2.5, eta=0.66, rho=-0.8, discrete_dividends=dividends
    )
    solver = FastSolver(evaluations=2**20)
    greeks = today(train(option(exercise="american"), Market(rate=0.05, assets=[asset]), 50, solver))
    assert greeks.price.item() == pytest.approx(7.40, rel=0.002)
    assert greeks.delta[0, 0, 0] == pytest.approx(-0.3984, rel=0.01)
    assert greeks.gamma[0, 0, 0, 0] == pytest.approx(0.0277, rel=0.05)


@pytest.mark.parametrize("kind", ["call", "put"])
def test_greeks_and_exercise_on_the_days_round_an_ex_date(kind):
    trade = option(type=kind, exercise="american", maturity=0.8)
    (valuation,), reference = train(trade, CHANGING, steps=100).valuations, IndexPde(trade, CHANGING)
    spots = torch.linspace(60, 150, 181, dtype=torch.float64)[:, None]
    for t in 0.7 + np.array([-5 * DAY, -DAY, -1e-8, 0, DAY]):
        (found, ours), (truth, theirs) = valuation.value(t, spots), reference.value(t, spots)
        # Beside the boundary gamma jumps.
        holds = torch.nn.functional.max_pool1d((ours | theirs)[None].float(), 3, 1, 1)[0] == 0
        assert (errors(found, truth, holds) < [3e-4, 2e-3, 0.03]).all()
        assert (ours != theirs).sum() <= 2
        # A call is exercised just before the drop, and a put only after it.
        assert ours.any() == (t == 0.7 - 1e-8 if kind == "call" else t >= 0.7)


@pytest.mark.parametrize(
    ("maturity", "period", "dividend", "limit"),
    [(10, 1, {"fraction": 0.02}, 0.06), (3, 0.25, {"amount": 0.1}, 0.012)],
)
def test_an_american_put_while_it_waits_for_a_dividend(maturity, period, dividend, limit):
    """The exercise region vanishes as the drop comes to outweigh the interest until then."""
    listed = [{"ex_date": t, **dividend} for t in np.arange(0.4 * period, maturity, period)]
    market = Market(rate=0.07, assets=[Asset(name="A", spot=100, vol=0.2, discrete_dividends=listed)])
    trade = option(exercise="american", maturity=maturity)
    pricer, reference = train(trade, market, steps=100), IndexPde(trade, market)
    low, high = pricer.evidence[0].bounds.interval
    truth = float(reference.value(0, start(market))[0].price)
    assert low < truth < high
    assert today(pricer).price.item() == pytest.approx(truth, rel=5e-4)
    spots = torch.linspace(55, 130, 76, dtype=torch.float64)[:, None]
    for t in period * np.linspace(1.9, 2.39, 15):
        found = pricer.valuations[0].value(t, spots)[0].price
        assert (found - reference.value(t, spots)[0].price).abs().max() < limit


def test_a_put_holds_down_to_where_dividends_take_the_whole_spot():
    trade = option(maturity=4, exercise=8)
    pricer, spots = train(trade, SEVEN, steps=40), torch.tensor([[2.0, 6, 8, 12, 20, 30, 60]]).double().T
    with pytest.warns(OutsideTrainedRegion, match=r"option \(4\)"):
        found = pricer.greeks(2.2, spots).price[:, 0]
    assert found == pytest.approx(IndexPde(trade, SEVEN).value(2.2, spots)[0].price, abs=0.03)


@pytest.mark.parametrize(("payoff", "is_warned"), [("geometric", True), ("arithmetic", False)])
def test_a_price_that_depends_on_what_is_left_of_a_ruined_spot_is_warned_of(payoff, is_warned):
    listed = [{"ex_date": t, "amount": 20} for t in (3, 7, 11)]
    assets = [Asset(name=x, spot=100, vol=0.3, discrete_dividends=listed * (x == "A")) for x in "ABCDE"]
    market = Market(rate=0.01, assets=assets, correlation=0.4)
    (evidence,) = train(option(payoff, "put", "all", maturity=15), market, 2, TINY).evidence
    assert any("take a whole spot" in warning for warning in evidence.warnings) == is_warned


def test_a_flat_curve_gives_the_numbers_of_a_plain_value():
    def flat(value):
        return dict.fromkeys(["1M", "7M", "2Y"], value)

    assets = [Asset(**dict(a) | {"vol": flat(a.vol), "dividend": flat(a.dividend)}) for a in MARKET.assets]
    curved = Market(rate=flat(MARKET.rate), assets=assets, correlation=MARKET.correlation)
    book = [option(exercise="american", id="one"), option("max", "call", "A|B|C", exercise=2)]
    first, second = (train(book, market, 3, TINY).greeks(0.4, start(MARKET)) for market in (MARKET, curved))
    assert all(np.array_equal(getattr(first, x), getattr(second, x)) for x in ("price", "delta", "gamma"))


@pytest.mark.parametrize(
    ("trade", "reference", "limits"),
    [
        (option("geometric", "put", "C|D", exercise=3), IndexPde, [5e-4, 2e-3, 0.01]),
        (
            option("max", "call", "A|B", exercise=2),
            lambda *x: TwoAssetValuation(*x, nodes=501),
            [2e-3, 5e-3, 0.04],
        ),
        (option("min", "put", "all"), lambda *x: SobolValuation(*x, 2**15), [5e-3, 0.02, 0.08]),
        (option("geometric", "call", "all"), lambda *x: SobolValuation(*x, 2**15), [5e-3, 0.02, 0.08]),
    ],
    ids=["fractions", "pair", "many", "geometric with cash"],
)
def test_several_assets_along_paths(trade, reference, limits):
    pricer, reference = train(trade, CHANGING, 20, SMALL), reference(trade, CHANGING)
    (valuation,), times = pricer.valuations, [0, 0.15, 0.2, 0.47, 0.69, 0.8]
    paths = model_of(CHANGING).simulate(times, 8, stream(0))[..., list(valuation.terms.factors)]
    found = [
        errors(valuation.continuation(t, x), reference.continuation(t, x))
        for t, x in zip(times, paths, strict=True)
    ]
    assert (np.sqrt(np.mean(np.square(found), 0)) < limits).all()
    assert not pricer.evidence[0].warnings


def test_a_borrowing_curve_prices_a_sold_call():
    """Its hedge always borrows, so it is the plain call at the borrowing rate."""
    borrowing = {"6M": 0.08, "1Y": 0.06}
    pricer = train(option(type="call"), Market(**dict(CURVES) | {"borrow_rate": borrowing}), 40)
    truth = IndexPde(option(type="call"), Market(**dict(CURVES) | {"rate": borrowing})).value(
        0, start(CURVES)
    )[0]
    assert today(pricer).price.item() == pytest.approx(float(truth.price), rel=5e-4)


@pytest.mark.parametrize("solver", ["paper", "rdbdp", "chen_wan"])
def test_the_baselines_refuse_them(solver):
    with pytest.raises(InputError, match=r"not curves or discrete dividends\. Use solver=fast"):
        train(option(), CURVES, solver=solver)
