import pytest
import QuantLib as ql
import torch
from samples import ASSETS, MARKET, option, start
from support import quantlib_oracles as oracles
from support.one_factor import CorridorValuation
from support.quantlib_oracles import TODAY, black_scholes, day, vanilla_payoff
from support.references.accuracy import relative_errors
from support.references.one_asset import IndexPde
from support.references.pde import TwoAssetValuation
from support.references.sobol import SobolValuation

from osmhedge import Asset, Market, Trade
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream
from osmhedge.reference.exact import exact_valuation


def test_sobol_and_the_pde_agree_with_the_one_asset_reduction():
    european = option("geometric", underlyings="A|B", weights=(0.7, 0.3))
    bermudan = european.model_copy(update={"exercise": 4})
    sobol, pde = SobolValuation(european, MARKET, 2**17), TwoAssetValuation(bermudan, MARKET, nodes=501)
    for reference, trade in ((sobol, european), (pde, bermudan)):
        errors = relative_errors(reference, exact_valuation(trade, MARKET), MARKET, [0, 0.3, 0.6], 6)
        assert errors.price < 1e-4
        assert errors.delta < 1e-3
        assert errors.gamma < 5e-3


def test_the_pde_agrees_with_quantlib_on_a_bermudan_max_call():
    trade = option("max", "call", "A|B", exercise=4)
    exercise = ql.BermudanExercise([day(k / 4) for k in range(1, 5)])
    theirs = ql.BasketOption(ql.MaxBasketPayoff(vanilla_payoff(trade)), exercise)
    processes = [black_scholes(asset, MARKET.rate) for asset in ASSETS[:2]]
    assert ql.Settings.instance().evaluationDate == TODAY
    theirs.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*processes, 0.6, 150, 150, 60))
    ours = TwoAssetValuation(trade, MARKET, nodes=501).continuation(0, start(MARKET)[:, :2], 0)
    assert ours.price.item() == pytest.approx(theirs.NPV(), rel=5e-4)


def test_the_one_factor_corridor_agrees_with_simulation():
    market = Market(rate=0.0, assets=ASSETS, correlation=0.3)
    truth = CorridorValuation(Trade(id="c", payoff="corridor", lower=70, upper=140, maturity=1), market)
    paid = truth.terms.payoff(model_of(market).simulate([0, 1], 400_000, stream(1), real_world=False)[1])
    torch.testing.assert_close(
        truth.continuation(0, start(market), 0).price[0], paid.mean(), atol=2.5e-3, rtol=0
    )


@pytest.mark.parametrize("kind", ["call", "put"])
def test_the_one_asset_pde_agrees_with_quantlib_on_americans_with_dividends(kind):
    dividends = [{"ex_date": t, "amount": 3} for t in (0.25, 0.75)]
    asset, rate = Asset(name="A", spot=100, vol=0.3, dividend=0.01, discrete_dividends=dividends), 0.05
    trade = option(type=kind, exercise="american")
    theirs = ql.VanillaOption(
        oracles.vanilla_payoff(trade), ql.AmericanExercise(oracles.TODAY, oracles.day(1))
    )
    schedule = [ql.FixedDividend(3, oracles.day(t)) for t in (0.25, 0.75)]
    theirs.setPricingEngine(
        ql.FdBlackScholesVanillaEngine(oracles.black_scholes(asset, rate), schedule, 3000, 800)
    )
    ours = IndexPde(trade, market := Market(rate=rate, assets=[asset])).continuation(0, start(market))
    assert [float(x) for x in (ours.price, ours.delta, ours.gamma)] == pytest.approx(
        [theirs.NPV(), theirs.delta(), theirs.gamma()], rel=3e-4
    )
