"""A product and a market that the package knows nothing of, through all that it does."""

import math
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from samples import SMALL, TINY, differences, one_asset, option, start, today, train
from scipy.ndimage import gaussian_filter1d
from scipy.stats import ncx2

import osmhedge
from osmhedge import InputError, Market, Outcome, Product, Trade
from osmhedge.contracts.terms import terms_of
from osmhedge.files.books.book import read_book
from osmhedge.files.books.book_writer import write_book
from osmhedge.files.markets.market import read_market
from osmhedge.files.markets.market_writer import write_market
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.replay import replay
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.ticket import ticket
from osmhedge.report.run import write_run_report
from osmhedge.workflow.tracking import model_schema

HERE = Path(__file__).parent
MARKET = one_asset(vol=0.3, rate=0.05, dividend=0.02).model_copy(
    update={"valuation_date": pd.Timestamp("2027-01-04").date()}
)
BOOK = "id,payoff,underlyings,maturity,coupon,level,observations,quantity\nnote,lock_in,A,1Y,{},105%,4,-3\n"


@pytest.fixture(scope="module", autouse=True)
def extensions(registries):
    with registries():
        yield runpy.run_path(HERE / "own_product.py") | runpy.run_path(HERE / "own_market.py")


@pytest.fixture(scope="module")
def note(tmp_path_factory):
    """Read from a file, trained, stored and loaded."""
    folder = tmp_path_factory.mktemp("note")
    (folder / "book.csv").write_text(BOOK.format(2.5))
    train(read_book(folder / "book.csv", MARKET), MARKET, steps=100).save(folder / "model")
    return osmhedge.load(folder / "model")


def by_convolution(t, locked):
    """The note's values on a grid of log-spots, which has its level midway between two nodes."""
    spacing = math.log(1.05) / 40.5
    x = spacing * np.arange(-2500, 2501)
    is_up, values = x > math.log(1.05), None
    for date in (1, 0.75, 0.5, 0.25):
        if values is None:
            safe, unsafe = np.full_like(x, 102.5), 100 * np.exp(x).clip(max=1)
        else:
            safe, unsafe = 2.5 + values[1].clip(max=100), values[0].clip(max=100)
        years = min(0.25, date - t)
        blurred = gaussian_filter1d(
            [np.where(is_up, safe, unsafe), safe], 0.3 * years**0.5 / spacing, truncate=7
        )
        values = [math.exp(-0.05 * years) * np.interp(x + (0.03 - 0.045) * years, x, own) for own in blurred]
        if date - 0.25 <= t:
            break
    return 100 * np.exp(x), values[locked]


def test_the_docs_show_these_files():
    page = (HERE.parents[1] / "docs/extending.md").read_text()
    assert all((HERE / name).read_text() in page for name in ("own_product.py", "own_market.py"))


@pytest.mark.parametrize("locked", [False, True])
@pytest.mark.parametrize("t", [0, 0.1, 0.215, 0.24, 0.6, 0.9])
def test_the_product_has_its_values_in_each_status(note, t, locked):
    spots, values = by_convolution(t, locked)
    delta = np.gradient(values, spots)
    rows = np.searchsorted(spots, np.linspace(60, 140, 33))
    gamma = np.gradient(delta, spots)[rows]
    found = note.greeks(t, spots[rows, None], status={"note": {"locked": locked}})
    assert found.price[:, 0] == pytest.approx(values[rows], rel=5e-4)
    assert found.delta[:, 0, 0] == pytest.approx(delta[rows], abs=0.01)
    assert found.gamma[:, 0, 0, 0] == pytest.approx(gamma, abs=0.001 + 0.03 * abs(gamma).max())


def test_its_bounds_hold_though_the_issuer_chooses(note):
    (evidence,), truth = note.evidence, np.interp(100, *by_convolution(0, False))
    low, high = evidence.bounds.interval
    assert low - 0.002 < truth < high + 0.002
    assert high - low < 0.1
    assert not evidence.warnings


def test_the_issuer_calls_where_that_is_cheaper(note):
    greeks = note.greeks(0.5, [[80], [110]])
    assert greeks.exercise[:, 0].tolist() == [False, True]
    assert greeks.price[1, 0] == 102.5
    advice = ticket(note, HedgeSettings(), 0.5, [110], status={"note": {}})
    assert advice.exercise == ("note",)
    assert "Call 'note' now" in advice.notes[0]


def test_it_is_hedged_with_every_cash_flow_and_reported(tmp_path):
    # At this coupon the issuer never calls, so paths go on in both statuses.
    pricer = train(Trade(id="note", payoff="lock_in", coupon=0.5, level=1.05, maturity=1), MARKET, steps=20)
    settings = HedgeSettings(paths=4096, rebalances=[40], drift="risk_neutral", strategies=["delta"])
    result = backtest(pricer, settings, Scenarios.of(pricer.book, MARKET, settings), progress=False)
    pnl = result.pnl[0, 0]
    assert abs(pnl.mean()) < 3 * pnl.std() / 64
    assert pnl.std() < 3
    write_run_report(pricer, result, tmp_path)
    assert "lock_in on A, coupon 0.5, level 1.05, observations 4" in (tmp_path / "report.html").read_text()

    days = pd.date_range("2027-01-04", "2028-01-04")
    history = pd.DataFrame({"A": np.interp(np.arange(366), [0, 150, 200, 365], [100, 110, 110, 70])}, days)
    replayed = replay(
        pricer, HedgeSettings(strategies=["delta"]), history * (1 - 0.02 * (days < "2027-05-01"))[:, None]
    )
    assert replayed.exercises["amount"].tolist() == [-0.5, -0.5, -100.5]


def test_its_status_is_an_input_of_the_mlflow_model(note):
    assert model_schema.signature(note.book, MARKET).inputs.optional_input_names() == ["note.locked"]
    table = model_schema.predict(note, pd.DataFrame({"t": 0.6, "A": 80.0, "note.locked": [False, True]}))
    expected = [np.interp(80, *by_convolution(0.6, locked)) for locked in (False, True)]
    assert table["price"].tolist() == pytest.approx(expected, rel=5e-4)


def test_its_terms_are_checked_and_written(note, tmp_path):
    mixed = osmhedge.Book([*note.book.trades, option()])
    write_book(mixed, tmp_path / "book.csv")
    assert read_book(tmp_path / "book.csv", MARKET).trades[0] == note.book.trades[0]
    (tmp_path / "book.csv").write_text(BOOK.format("high"))
    with pytest.raises(InputError, match="coupon is 'high'"):
        read_book(tmp_path / "book.csv", MARKET)
    with pytest.raises(InputError, match="strike is 100; expected it empty for a lock_in"):
        Trade(id="x", payoff="lock_in", coupon=1, level=1, maturity=1, strike=100)
    with pytest.raises(InputError, match=r"status of trade 'note' is .*'lockd'"):
        note.greeks(0, [[100]], status={"note": {"lockd": True}})
    with pytest.raises(InputError, match="trade that remembers its past"):
        train(note.book, MARKET, solver="rdbdp")


@pytest.mark.parametrize(
    ("events", "status", "message"),
    [([0.5], 0, "the last at the maturity"), ([0.5, 1], 1, "a status outside")],
)
def test_rules_that_cannot_be_priced_are_refused(events, status, message):
    class Terms(Trade):
        kind = "broken"

    class Broken(Product):
        terms = Terms

        def events(self):
            return events

        def on(self, t, spots, _):
            return Outcome(cash=spots[:, 0], status=torch.full((len(spots),), status))

    with pytest.raises(InputError, match=message):
        train(Trade(id="x", payoff="broken", maturity=1), MARKET, solver=TINY)


def cev_put(spots, years, strike=100, vol=0.3, beta=0.5, rate=0.05, dividend=0.02):
    """Schroder's formula."""
    growth, power = rate - dividend, 2 * (1 - beta)
    variance = (vol * 100 ** (1 - beta)) ** 2 * -math.expm1(-growth * power * years) / (growth * power)
    a, c = (
        x**power / (1 - beta) ** 2 / variance
        for x in (strike * math.exp(-growth * years), spots.numpy()[:, 0])
    )
    cash, share = ncx2.sf(c, 1 / (1 - beta), a), ncx2.cdf(a, 2 + 1 / (1 - beta), c)
    return strike * math.exp(-rate * years) * torch.tensor(cash) - spots[:, 0] * math.exp(
        -dividend * years
    ) * torch.tensor(share)


def test_the_market_is_read_trained_stored_hedged_and_reported(tmp_path):
    text = "model: cev\nrate: 5%\nassets:\n  - {name: A, spot: 100, vol: 30%, beta: 0.5, dividend: 2%}\n"
    (tmp_path / "market.yaml").write_text(text)
    market = read_market(tmp_path / "market.yaml")
    write_market(market, tmp_path / "again.yaml")
    assert read_market(tmp_path / "again.yaml") == market
    train(option(maturity=0.5), market, steps=25).save(tmp_path / "model")
    pricer = osmhedge.load(tmp_path / "model")

    truth, (low, high) = float(cev_put(start(market), 0.5)), pricer.evidence[0].bounds.interval
    assert low < truth < high
    assert today(pricer).price.item() == pytest.approx(truth, rel=1e-3)
    spots = torch.linspace(60, 150, 19, dtype=torch.float64)[:, None]
    found, delta = (
        pricer.greeks(0.21, spots),
        lambda x: differences(lambda y: cev_put(y, 0.29), x, 0.01)[:, 0],
    )
    assert found.price[:, 0] == pytest.approx(cev_put(spots, 0.29), abs=0.02, rel=1e-3)
    assert found.delta[:, 0, 0] == pytest.approx(delta(spots), abs=0.003)
    assert found.gamma[:, 0, 0] == pytest.approx(differences(delta, spots, 0.01), abs=5e-4)

    settings = HedgeSettings(paths=1024, rebalances=[10], drift="risk_neutral", instrument_maturity=0.75)
    scenarios = Scenarios.of(pricer.book, market, settings)
    with pytest.raises(InputError, match="no formula"):
        backtest(pricer, settings, scenarios, progress=False)
    result = backtest(
        pricer, settings, scenarios, progress=False, train=lambda x: train(x, market, 15, SMALL)
    )
    pnl = result.pnl[:, 0]
    assert (np.abs(pnl.mean(1)) < 3 * pnl.std(1) / 32).all()
    assert pnl[-1].std() < 0.6 * pnl[0].std()
    write_run_report(pricer, result, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "under constant elasticity of variance" in page
    assert "<th>beta</th>" in page


def test_the_markets_parameters_are_checked(extensions):
    with pytest.raises(InputError, match="beta is 2; expected an elasticity from 0 to 1"):
        Market(model="cev", rate=0, assets=[{"name": "A", "spot": 1, "vol": 0.2, "beta": 2}])
    market = Market(rate=0, assets=[extensions["CevAsset"](name="A", spot=100, vol=0.2, beta=0.5)])
    with pytest.raises(InputError, match="baselines take a market that does not change with time"):
        train(option(), market, solver="paper")


def test_a_product_that_states_its_levels_has_its_jumps_integrated_out(extensions, registries):
    with registries():

        class WithLevels(extensions["LockIn"]):
            terms = extensions["LockInTerms"]

            def levels(self, t):
                return [self.trade.level]

        pricer = train(
            Trade(id="note", payoff="lock_in", coupon=2.5, level=1.05, maturity=1), MARKET, steps=20
        )
    spots, values = by_convolution(0.1, False)
    rows = np.searchsorted(spots, np.linspace(70, 130, 13))
    found = pricer.greeks(0.1, spots[rows, None])
    assert pricer.valuations[0].terms.product.has_levels and not pricer.evidence[0].warnings
    assert found.price[:, 0] == pytest.approx(values[rows], rel=5e-4)
    assert found.delta[:, 0, 0] == pytest.approx(np.gradient(values, spots)[rows], abs=0.01)


def test_each_asset_of_a_market_keeps_its_own_untraded_factor(registries):
    with registries():

        class Uncertain(osmhedge.Underlying):
            model, title = "uncertain", "a vol that wanders a little"
            vol: float

            @property
            def other_factors(self):
                return {"vol": (self.vol, 0.01)}

        class Wandering(osmhedge.MarketModel):
            asset, longest_step = Uncertain, 1.0

            @property
            def correlation(self):
                return torch.eye(len(self.start), dtype=torch.float64)

            def volatility(self, t, states):
                spots, vols = states.chunk(2, -1)
                return torch.cat([spots * vols, 0.05 * vols], -1)

            def move(self, states, start, end, shock, real_world):
                deviations = self.volatility(start, states) / states * math.sqrt(end - start)
                return states * (deviations * shock - deviations**2 / 2).exp()

        assets = [Uncertain(name="A", spot=100, vol=0.1), Uncertain(name="B", spot=100, vol=0.4)]
        market = Market(rate=0, assets=assets, correlation=0)
        pricer = train(option(underlyings="B"), market, steps=1, solver=TINY, bounds=False)
        greeks, both = today(pricer), terms_of(option("min", underlyings=["B", "A"]), market, 1)
    assert [market.factors[i] for i in both.factors] == ["B", "A", "B.vol", "A.vol"]
    assert greeks.price.item() == pytest.approx(15.85, rel=0.01)
    assert greeks.delta[0, 0, 2:].tolist() == pytest.approx([0, 39.1], rel=0.1)
