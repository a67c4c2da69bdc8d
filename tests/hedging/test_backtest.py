import pickle
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest
import torch
from samples import CHANGING, MARKET, TINY, option, train
from torch.fx.experimental import _config as fx_config

from osmhedge import Asset, Book, InputError, Market, Pricer, Trade
from osmhedge.hedging import backtest as backtest_module
from osmhedge.hedging.backtest import backtest, hedger_for
from osmhedge.hedging.result import QUANTILES, BacktestResult
from osmhedge.hedging.risk import risk_table, trading_table
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs.instruments import Instrument
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Valuation
from osmhedge.reference.exact import exact_pricer


class Spied(Valuation):
    """Records its calls, is trained above `floor` only, and errs in gamma by `error` of its typical size."""

    def __init__(self, inner, error=0.0, floor=0.0):
        super().__init__(inner.terms)
        self.inner, self.error, self.floor, self.calls = inner, error, floor, []
        self.generator = torch.Generator().manual_seed(0)

    def continuation(self, t, states, order=2):
        self.calls.append((t, len(states), order))
        greeks = self.inner.continuation(t, states, order)
        noise = (
            torch.randn(greeks.gamma.shape, generator=self.generator) * greeks.gamma.square().mean(0).sqrt()
        )
        return PathGreeks(greeks.price, greeks.delta, greeks.gamma + self.error * (noise + noise.mT) / 2**0.5)

    def outside(self, t, states):
        return states[:, 0] < self.floor


def spied(pricer, **options):
    return Pricer(pricer.book, pricer.market, [Spied(inner, **options) for inner in pricer.valuations])


def assert_same(first, second, tolerance=0):
    for field in fields(BacktestResult):
        ours, theirs = getattr(first, field.name), getattr(second, field.name)
        if isinstance(ours, np.ndarray):
            np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=field.name)
        else:
            assert ours == theirs


@pytest.fixture(scope="module")
def portfolio():
    """The trades of the paper's Example 3, case 1, that have closed forms."""
    vols = [0.4, 0.25, 0.2, 0.15, 0.1] * 4
    assets = [Asset(name=f"S{i}", spot=100, vol=vol, drift=0.2 - 0.01 * i) for i, vol in enumerate(vols)]
    terms = {"strike": 100, "maturity": 1}
    calls = [Trade(id=a.name, payoff="vanilla", type="call", underlyings=a.name, **terms) for a in assets]
    book = Book([Trade(id="put", payoff="geometric", type="put", **terms), *calls])
    return exact_pricer(book, Market(rate=0.04, assets=assets, correlation=0.25))


def test_example_2_reaches_the_exact_figures(hedge):
    assets = [Asset(name=f"S{i}", spot=100, vol=0.25, dividend=0.02, drift=0.04) for i in range(5)]
    book = Book([Trade(id="x", payoff="geometric", type="call", strike=100, maturity=2, exercise=100)])
    pricer = exact_pricer(book, Market(rate=0, assets=assets, correlation=0.75))
    result = hedge(pricer, paths=8192, rebalances=[10, 100], exercise="rebalance_dates")
    delta, diagonal, full = result.relative_pnl.var(2)
    assert delta == pytest.approx([1.2e-1, 1.2e-2], rel=0.1)
    assert full == pytest.approx([7.8e-3, 1.9e-4], rel=0.3)
    assert (full < diagonal).all()


def test_example_3_reaches_the_exact_figures_and_bears_gamma_errors(portfolio, hedge):
    values = {"paths": 16384, "rebalances": [2], "strategies": ["delta", "delta_gamma"]}
    exact, noisy = (hedge(p, **values).relative_pnl[:, 0] for p in (portfolio, spied(portfolio, error=0.1)))
    assert exact.var(1) == pytest.approx([2.6e-2, 8.6e-4], rel=0.1)
    # A gamma error e leaves e² of the delta hedge's variance unhedged; the diagonal's noise counts twice.
    # Over seeds the loss is 1.23 ± 0.07 times that, and the tail grows 1.46 ± 0.04 times.
    assert 0.9 < (noisy[1].var() - exact[1].var()) / (2 * 0.1**2 * exact[0].var()) < 1.55
    assert np.quantile(abs(noisy[1]), 0.99) < 1.65 * np.quantile(abs(exact[1]), 0.99)


def test_25_options_remove_most_of_what_all_210_do(portfolio, hedge):
    result = hedge(
        portfolio, paths=512, rebalances=[10], strategies=["delta", "delta_gamma"], max_instruments=25
    )
    delta, full, sparse = result.relative_pnl[:, 0].var(1)
    assert result.instrument_counts == (0, 210, 25)
    assert delta - sparse > 0.8 * (delta - full)


def test_example_1_reaches_the_exact_figures(heston_pricer, hedge):
    terms = [(10, 0.3), (10, 0.4), (9, 0.3), (11, 0.25)]
    puts = [Instrument(type="put", asset="A", strike=strike, maturity=maturity) for strike, maturity in terms]
    result = hedge(heston_pricer, paths=4096, rebalances=[25], instruments=puts)
    assert result.instrument_counts == (0, 1, 2, 3, 4)
    assert result.relative_pnl[:, 0].var(1) == pytest.approx(
        [1.5e-1, 1.5e-2, 2.2e-3, 3.3e-3, 2.7e-3], rel=0.3
    )


def test_hestons_default_puts_hedge_well(heston_pricer, hedge):
    result = hedge(heston_pricer, paths=256, rebalances=[10], max_instruments=2)
    delta, vega, *second_order = result.relative_pnl[:, 0].var(1)
    assert vega < delta / 3 and max(second_order) < vega / 1.5


@pytest.mark.parametrize("name", ["pricer", "heston_pricer"])
def test_instruments_may_be_priced_by_a_pricer(request, hedge, name):
    pricer, values = request.getfixturevalue(name), {"paths": 64, "rebalances": [2]}
    options = {"train": lambda book: exact_pricer(book, pricer.market)}
    learned = hedge(pricer, options, instrument_pricing="osm", **values)
    np.testing.assert_allclose(learned.pnl, hedge(pricer, **values).pnl, atol=1e-7)
    with pytest.raises(InputError, match="`train` must be given"):
        hedge(pricer, instrument_pricing="osm", **values)


def test_results_depend_on_neither_workers_nor_chunks(pricer, hedge, monkeypatch):
    def elsewhere_in_reverse(function, jobs):
        results = [pickle.loads(pickle.dumps(function))(job) for job in reversed(jobs)]
        assert len(results) == 3
        return reversed(pickle.loads(pickle.dumps(results)))

    values = {"paths": 150, "rebalances": [1, 2], "max_instruments": 2, "option_cost": 0.01}
    values["strategies"] = ["delta", "delta_gamma_diagonal", "delta_gamma", "cost_aware"]
    pricer = exact_pricer(Book(pricer.book.trades[2:]), pricer.market)
    whole = hedge(pricer, **values)
    assert all(whole.hedge_vegas[1:]) and whole.exercises["early"].any()
    monkeypatch.setattr(backtest_module, "_chunk_size", lambda hedger: 64)
    chunked = hedge(pricer, **values)
    assert_same(chunked, hedge(pricer, {"mapper": elsewhere_in_reverse}, **values))
    assert_same(chunked, whole, 1e-6)


@pytest.mark.parametrize("rule", ["any_date", "rebalance_dates"])
def test_a_trade_is_evaluated_once_a_date_and_only_where_it_is_open(pricer, hedge, rule):
    pricer = spied(pricer)
    hedge(pricer, paths=200, rebalances=[2, 10], exercise=rule)
    calls = [call for call in pricer.valuations[1].calls if call[2] == 2]
    assert len({t for t, _, _ in calls}) == len(calls)
    assert calls[0][1] == 200 > calls[-1][1]
    pricer = spied(pricer)
    hedge(pricer, paths=8, rebalances=[2], exercise=rule, strategies=["delta"])
    assert max(order for _, _, order in pricer.valuations[1].calls) == 1


@pytest.mark.parametrize("name", ["pricer", "heston_pricer"])
@pytest.mark.parametrize(
    "values",
    [
        {"max_instruments": 2},
        {"strategies": ["whalley_wilmott"], "share_limit": 50},
        {"conditions": ["A|A"], "instrument_maturity": 0.2},
    ],
)
def test_every_tensor_stays_on_the_device(request, name, values):
    pricer, settings = request.getfixturevalue(name), HedgeSettings(paths=4, rebalances=[1], **values)
    if name == "pricer":
        pricer = exact_pricer(Book(pricer.book.trades[2:]), pricer.market)
    else:
        listed = [Instrument(type="put", asset="A", strike=10, maturity=0.25)]
        settings = HedgeSettings(**dict(settings) | {"instruments": listed, "instrument_maturity": None})
    scenarios = Scenarios.of(pricer.book, pricer.market, settings)
    with fx_config.patch(meta_nonzero_assume_all_nonzero=True):
        outcome = hedger_for(pricer, settings, scenarios).run(scenarios.walk(0, 4, "meta"))
    assert all(getattr(outcome, field.name).is_meta for field in fields(outcome))


def test_the_result_holds_what_a_report_needs(pricer, hedge, tmp_path):
    result = hedge(spied(pricer, floor=25), paths=512, rebalances=[2, 10], exercise="rebalance_dates")
    amounts = pricer.greeks(0, [100, 25, 60]).price[0] * [trade.quantity for trade in pricer.book.trades]
    assert (result.gross_premium, result.net_premium) == pytest.approx((abs(amounts).sum(), -amounts.sum()))
    np.testing.assert_allclose(result.dates, np.linspace(0, 1, 11))
    np.testing.assert_allclose(result.mean_by_date[..., 0], 0, atol=1e-9)
    np.testing.assert_allclose(result.mean_by_date[..., -1], result.pnl.mean(2))
    np.testing.assert_allclose(
        result.quantiles_by_date[0, 0, -1], np.quantile(result.pnl[0, 0], QUANTILES), 1e-5
    )
    early = result.exercises.query("early").groupby(["rebalances", "id"])["time"].unique()
    assert list(early[2].index) == ["american"] and list(early[2, "american"]) == [0.5]
    assert list(early[10, "pair"]) == [0.4]
    assert result.exercises.groupby(["rebalances", "id"])["paths"].sum().max() <= 512
    assert list(result.outside > 0.3) == [False, True, False, False] and 0.2 < result.outside_share < 0.6
    result.save(tmp_path)
    assert_same(result, BacktestResult.load(tmp_path))
    (tmp_path / "backtest.safetensors").write_bytes(b"broken")
    with pytest.raises(InputError, match="no usable backtest"):
        BacktestResult.load(tmp_path)


@pytest.mark.parametrize("terms", [{"strike": 1e9}, {"strike": 100, "quantity": 0}])
def test_a_worthless_book_gives_zeros(market, hedge, tmp_path, terms):
    book = Book([Trade(id="x", payoff="vanilla", type="call", underlyings="A", maturity=1, **terms)])
    hedge(exact_pricer(book, market), paths=2, rebalances=[2], max_instruments=1).save(tmp_path)
    result = BacktestResult.load(tmp_path)
    numbers = pd.concat([risk_table(result).iloc[:, 2:], trading_table(result).iloc[:, 3:]], axis=1)
    assert (numbers.abs() < 1e-12).all(axis=None)
    assert list(result.exercises.columns) == ["rebalances", "id", "time", "early", "paths"]


def test_a_pricer_that_fails_stops_the_run(pricer, hedge):
    with pytest.raises(InputError, match="not finite"):
        hedge(spied(pricer, error=float("nan")), paths=4, rebalances=[1])


def test_stored_scenarios_are_the_drawn_ones(pricer, tmp_path):
    drawn = Scenarios.of(
        pricer.book, pricer.market, HedgeSettings(paths=200, rebalances=[3]), steps=5, seed=4
    )
    drawn.save(tmp_path)
    stored = Scenarios.load(tmp_path)
    assert stored.file is not None and replace(stored, file=None) == drawn
    expected = torch.stack(list(drawn.walk(70, 190)))
    torch.testing.assert_close(torch.stack(list(stored.walk(70, 190))), expected, rtol=1e-14, atol=0)
    assert not torch.equal(list(replace(drawn, seed=5).walk(70, 190))[1], expected[1])
    replace(drawn, paths=2**24).save(tmp_path)
    assert Scenarios.load(tmp_path).file is None
    assert torch.equal(torch.stack(list(stored.walk(70, 190))), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rebalances": [7]}, "no date at"),
        ({"paths": 9}, "another market"),
        ({"instrument_maturity": 0.33}, "no date at"),
    ],
)
def test_scenarios_of_other_settings_are_refused(pricer, change, message):
    values = {"paths": 8, "rebalances": [2]}
    scenarios = Scenarios.of(pricer.book, pricer.market, HedgeSettings(**values), steps=5)
    with pytest.raises(InputError, match=message):
        backtest(pricer, HedgeSettings(**values | change), scenarios, progress=False)


def test_progress_shows_the_time_left(pricer, capsys):
    settings = HedgeSettings(paths=8, rebalances=[2])
    backtest(pricer, settings, Scenarios.of(pricer.book, pricer.market, settings, steps=5))
    last = capsys.readouterr().err.split("\r")[-1]
    assert "100%" in last and "left" in last


@pytest.mark.parametrize(("market", "often"), [(MARKET, 48), (CHANGING, 6)], ids=["flat", "changing"])
def test_options_on_one_index_are_summed_as_any_other_trades_are(market, often):
    book = [
        option(id="american", exercise="american", maturity=0.8, quantity=3),
        option(id="call", type="call", underlyings="B", exercise=2, maturity=0.4),
        option(
            "geometric", underlyings="A|B", id="basket", weights=(0.7, 0.4), strike=150, exercise="american"
        ),
    ]
    pricer = train(book, market, steps=5, solver=TINY, bounds=False)
    settings = HedgeSettings(paths=32, rebalances=[3, often], exercise="rebalance_dates", option_cost=0.01)
    scenarios = Scenarios.of(pricer.book, market, settings, 5)
    assert pricer.valuations[0].index_at(0.1) is not None
    ours, theirs = (backtest(x, settings, scenarios, progress=False) for x in (pricer, spied(pricer)))
    np.testing.assert_allclose(ours.pnl, theirs.pnl, atol=1e-3)
