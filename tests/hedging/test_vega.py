import numpy as np
import pytest
import torch
from samples import FELLER, MARKET, heston, option, start, train
from support.bumps import bumped
from support.smile_markets import shifted_market

import osmhedge
from osmhedge import Book, FastSolver
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.instruments.choice import menu_for
from osmhedge.hedging.result import BacktestResult
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.ticket import ticket
from osmhedge.hedging.weights.hedges import Hedges
from osmhedge.inputs.instruments import Instrument
from osmhedge.markets.catalogue import model_of
from osmhedge.reference.exact import exact_pricer
from osmhedge.risks.option_vegas import OptionVegas

SMILES = shifted_market((0.5, 1.0), (0.2, 0.28))
BOOK = [option(id="put", exercise=4, quantity=-30), option("geometric", underlyings="A|B", quantity=-10)]
ON_SMILES = [option(underlyings="S0", id="put"), option("arithmetic", underlyings="all")]
QUICK = FastSolver(points=512, evaluations=2**15)


def run(pricer, **values):
    settings = HedgeSettings(**{"paths": 2048, "rebalances": [20], "drift": "risk_neutral"} | values)
    return backtest(pricer, settings, Scenarios.of(pricer.book, pricer.market, settings, 10), progress=False)


@pytest.fixture(scope="module")
def flat():
    return exact_pricer(Book(BOOK), MARKET)


@pytest.fixture(scope="module")
def smiling():
    return train(ON_SMILES, SMILES, 6, QUICK, bounds=False)


def book_vega(pricer):
    table = osmhedge.sensitivities(pricer).query("risk == 'vega' and tenor != tenor")
    return table["value"] @ table["id"].map({trade.id: trade.quantity for trade in pricer.book.trades})


@pytest.mark.parametrize("market", [MARKET, SMILES, heston(FELLER)], ids=["flat", "smile", "heston"])
def test_options_vegas_are_those_of_a_bumped_market(market):
    names, spots = market.names, market.levels
    listed = [Instrument(type="put", asset=names[0], strike=0.9 * spots[0], maturity=1.5)]
    listed += (
        [Instrument(type="exchange", asset="A", other="B", strike=1.1, maturity=2)]
        if market is MARKET
        else []
    )
    options, state = model_of(market).options(listed), start(market)
    units = torch.tensor([[2.0, -3.0][: len(listed)]]).double()
    vegas = OptionVegas(options, listed).of_holdings(0.0, state, options.greeks(0.0, state), units)[0]
    for name, vega in zip(names, vegas, strict=True):
        markets = [bumped(market, "vega", name, "", x) for x in (1e-3, -1e-3)]
        up, down = (model_of(x).options(listed).greeks(0.0, start(x)).price @ units[0] for x in markets)
        assert vega == pytest.approx((up - down).item() / 2e-3, rel=2e-3, abs=1e-6)


def test_the_ticket_gives_vega_before_and_after_at_its_own_state(flat, monkeypatch):
    monkeypatch.setattr("osmhedge.hedging.tickets.vegas._SHARE_OF_PATHS", 1.0)
    spots, settings = [95, 100, 110, 95], HedgeSettings()
    gamma, vega = (
        ticket(flat, settings, 0.3, spots, strategy=x) for x in ("delta_gamma", "delta_gamma_vega")
    )

    def value(market):
        return exact_pricer(flat.book, market).greeks(0.3, spots).price[0] @ [x.quantity for x in BOOK]

    exact = [
        (value(bumped(MARKET, "vega", x, "", 1e-3)) - value(bumped(MARKET, "vega", x, "", -1e-3))) / 2e-3
        for x in "AB"
    ]
    np.testing.assert_allclose(vega.vegas["before"], [*exact, 0, 0], rtol=0.01)
    assert gamma.vegas["after"][0] > -exact[0]
    assert vega.vegas["after"].abs().max() < 0.01 * -exact[0]
    assert vega.risk.set_index("position")["deviation"]["after"] < 0.3 * vega.risk["deviation"].iloc[-1]
    held = dict(zip(vega.orders["instrument"], vega.orders["target"], strict=True))
    again = ticket(flat, settings, 0.3, spots, holdings=held, strategy="delta_gamma_vega")
    np.testing.assert_allclose(again.vegas["before"], vega.vegas["after"], atol=1e-6)


def test_the_backtests_strategy_leaves_little_vega_and_keeps_the_gamma_hedge(flat, tmp_path):
    result = run(flat, strategies=["delta", "delta_gamma", "delta_gamma_vega"])
    left, deviations = book_vega(flat) + np.array(result.hedge_vegas), result.pnl[:, 0].std(1)
    assert left[1] > -left[0] > 20 * abs(left[2])
    assert deviations[2] < 0.6 * deviations[0]
    result.save(tmp_path)
    assert BacktestResult.load(tmp_path).hedge_vegas == result.hedge_vegas


def test_under_a_smile_the_defaults_are_puts_and_every_hedge_is_fair(smiling):
    assert {x.type for x in menu_for(smiling.book, SMILES, HedgeSettings()).listed} == {"put"}
    result = run(smiling)
    pnl = result.pnl[:, 0]
    assert result.strategies == ("delta", "delta_gamma_diagonal", "delta_gamma", "delta_gamma_vega")
    assert (np.abs(pnl.mean(1)) < 3.5 * pnl.std(1) / 2048**0.5).all()
    assert pnl.std(1)[2:].max() < pnl.std(1)[1] < pnl.std(1)[0]
    assert result.hedge_vegas[3] == pytest.approx(-book_vega(smiling), rel=0.08)


def test_an_exchange_option_on_a_smile_is_trained_and_the_puts_are_not():
    listed = [
        Instrument(type="put", asset="S0", strike=100, maturity=2),
        Instrument(type="exchange", asset="S0", other="S1", strike=1, maturity=2),
    ]
    trained = []

    def training(book):
        trained.extend(book.trades)
        return train(book.trades, SMILES, 4, QUICK, bounds=False)

    hedges = Hedges.of(Book(ON_SMILES), SMILES, HedgeSettings(instruments=listed), ["delta_gamma"], training)
    ends = model_of(SMILES).simulate([0, 2], 2**17, torch.Generator().manual_seed(0), False)[1]
    paid = torch.stack([100 - ends[:, 0], ends[:, 0] - ends[:, 1]], 1).relu().mean(0) * np.exp(-0.06)
    assert [trade.payoff for trade in trained] == ["arithmetic"]
    np.testing.assert_allclose(hedges.options.greeks(0.0, start(SMILES)).price[0], paid, rtol=0.015)
