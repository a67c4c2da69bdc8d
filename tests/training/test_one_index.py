"""Options on one index, which are fitted in batches."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import CHANGING, MARKET, one_asset, option, start, train
from support.operations import counted
from support.references.one_asset import IndexPde
from support.smile_markets import shifted_market

import osmhedge
from osmhedge import FastSolver
from osmhedge.reference.exact import exact_valuation
from osmhedge.training.cache import Cache
from osmhedge.training.one_index.checks import Checks
from osmhedge.training.one_index.fitter import IndexFitter

BOOK = [
    option(id="american", exercise="american", maturity=0.8),
    option(id="call", type="call", exercise="american", strike=90, maturity=1.6),
    option(id="short", underlyings="B", maturity=0.01, strike=91),
    option(id="uneven", underlyings="B", exercise=(0.3, 0.97, 0.99), strike=80),
    option(id="weighted", payoff="arithmetic", underlyings="B", weights=(2,), strike=200, exercise=3),
]
ROUNDING = 1e-5
"""A batch adds in another order. The solve's ridge of 1e-13 turns that into up to 2e-16 / sqrt(1e-13) = 7e-10
of a price on each of 25 dates, and each derivative multiplies it by about 20: 7e-6 of a gamma at worst."""


def answers(pricer, name):
    j, spots = pricer.ids.index(name), start(CHANGING) * torch.linspace(0.6, 1.5, 19).double()[:, None]
    found = [pricer.greeks(share * pricer.book.trades[j].maturity, spots) for share in (0, 0.37, 0.9)]
    evidence = pricer.evidence[j]
    greeks = [np.stack([getattr(x, part)[:, j] for x in found]) for part in ("price", "delta", "gamma")]
    return [*greeks, np.array(evidence.bounds.interval), np.array([1 + evidence.gamma_error])]


@pytest.fixture(scope="module")
def together():
    return train(BOOK, CHANGING, steps=25)


@pytest.mark.parametrize("trade", BOOK, ids=lambda trade: trade.id)
def test_a_trade_does_not_depend_on_its_companions(together, trade):
    alone = train(trade, CHANGING, steps=25)
    for ours, theirs in zip(answers(together, trade.id), answers(alone, trade.id), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=ROUNDING * abs(theirs).max())


def test_a_broken_batch_resumes_and_its_trades_are_cached_one_by_one(together, tmp_path, monkeypatch):
    step, rows = IndexFitter.step, []

    def breaking(fit, batch, optimizer):
        rows.append(len(batch.levels))
        if len(rows) == 7:
            raise KeyboardInterrupt
        return step(fit, batch, optimizer)

    monkeypatch.setattr(IndexFitter, "step", breaking)
    options = {"steps": 25, "cache": tmp_path, "progress": False}
    with pytest.raises(KeyboardInterrupt):
        osmhedge.train(BOOK[:2], CHANGING, **options)
    assert [(entry.complete, entry.dates) for entry in Cache(tmp_path).entries()] == [(False, 6)]
    resumed = osmhedge.train(BOOK[:2], CHANGING, **options)
    assert len(rows) == 1 + max(len(valuation.times) for valuation in resumed.valuations)
    ours, theirs = (answers(pricer, "call")[0] for pricer in (resumed, together))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=ROUNDING / 400 * theirs.max())
    assert [entry.complete for entry in Cache(tmp_path).entries()] == [True, True]
    fitted = len(rows)
    osmhedge.train(BOOK[1:3], CHANGING, **options)
    assert set(rows[fitted:]) == {1}


@settings(derandomize=True, max_examples=15, deadline=None)
@given(
    st.sampled_from(["call", "put"]),
    st.floats(-2.5, 1.4),
    st.floats(0.03, 0.6),
    st.floats(-0.03, 0.1),
    st.floats(-2, 2),
)
def test_any_european_has_its_formula_and_its_interval_covers_it(kind, log_years, vol, rate, deviations):
    years = 10**log_years
    deviation = min(vol * years**0.5, 0.5)
    market = one_asset(vol=vol, rate=rate, dividend=0.02)
    trade = option(type=kind, maturity=years, strike=100 * np.exp(deviations * deviation))
    pricer, truth = train(trade, market, steps=100), exact_valuation(trade, market)
    spots = (
        100
        * torch.cat([torch.linspace(-1.1, 1.1, 45), deviation * torch.linspace(-3, 3, 31)])
        .clamp(-1.1, 1.1)
        .double()
        .exp()[:, None]
    )
    for t in (0, 0.43 * years, 0.95 * years):
        found, exact = (x.continuation(t, spots) for x in (pricer.valuations[0], truth))
        assert (found.delta - exact.delta).abs().max() < 0.004 * max(1, np.exp(-0.02 * years))
        assert (found.gamma - exact.gamma).abs().max() < 0.02 * exact.gamma.max() + 1e-6
    low, high = pricer.evidence[0].bounds.interval
    assert low < truth.continuation(0, start(market), 0).price.item() < high < low + 0.005


@pytest.mark.parametrize(
    ("kind", "strike", "years", "market"),
    [
        ("put", 80, 30, one_asset(vol=0.5, rate=0.04, dividend=0.03)),
        ("call", 99, 3, one_asset(vol=0.03, rate=-0.05, dividend=0.0)),
    ],
    ids=["levels from 1e-8 to 1e8", "a kink of 1e-4 across"],
)
def test_americans_at_the_ends_of_the_scale(kind, strike, years, market):
    trade = option(type=kind, strike=strike, maturity=years, exercise="american")
    (valuation,), truth = train(trade, market, steps=100).valuations, IndexPde(trade, market)
    spots = (
        strike
        * torch.cat([torch.linspace(-1, 1, 41), torch.linspace(-0.05, 0.05, 41)]).double().exp()[:, None]
    )
    for t in (0.5 * years, 0.97 * years):
        (found, _), (exact, _) = valuation.value(t, spots), truth.value(t, spots)
        assert (found.price - exact.price).abs().max() < 1e-4 * strike
        assert (found.delta - exact.delta).abs().max() < 0.005


def test_too_few_units_show_in_the_evidence():
    trade = option(exercise="american", strike=110)
    (good,), (poor,) = (
        train(trade, steps=25, solver=FastSolver(width=n, trainings=1)).evidence for n in (24, 4)
    )
    assert not good.warnings
    assert poor.warnings
    truth = IndexPde(trade, MARKET).value(0, start(MARKET)[:, :1], 0)[0].price.item()
    for low, high in (good.bounds.interval, poor.bounds.interval):
        assert low < truth < high


def test_only_the_trades_that_fall_short_are_trained_again():
    book = [option(id="hard", exercise="american", strike=110), option(id="easy", strike=400)]
    once, again = (train(book, steps=25, solver=FastSolver(width=6, trainings=n)) for n in (1, 3))
    assert [bool(x.warnings) for x in (*once.evidence, *again.evidence)] == [True, False, False, False]
    assert len(again.valuations[0].times) > len(once.valuations[0].times)
    assert again.records[1] == once.records[1]


def test_options_under_a_smile_share_a_batch_and_agree_with_the_pricing_equation(monkeypatch):
    market = shifted_market([1.5, 0.5], [0.25, 0.35], 0.05, 0.02, spots=[100, 40])
    book = [
        option(id="put", underlyings="S0", strike=95, maturity=0.8, exercise="american"),
        option(id="call", type="call", underlyings="S1", strike=44, maturity=0.6, exercise=3),
    ]
    rows, step = [], IndexFitter.step
    monkeypatch.setattr(
        IndexFitter, "step", lambda fit, x, *rest: rows.append(len(x.levels)) or step(fit, x, *rest)
    )
    together = train(book, market, steps=50)
    assert rows[0] == 2
    for trade, ours, spot in zip(book, together.valuations, (100, 40), strict=True):
        truth, (alone,) = IndexPde(trade, market), train(trade, market, steps=50).valuations
        spots = spot * torch.linspace(-0.5, 0.3, 33).double().exp()[:, None]
        for t in (0, 0.33, 0.55):
            (found, _), (exact, _) = ours.value(t, spots), truth.value(t, spots)
            assert (found.price - exact.price).abs().max() < 1e-4 * spot
            assert (found.delta - exact.delta).abs().max() < 0.004
            torch.testing.assert_close(found.price, alone.value(t, spots)[0].price, rtol=0, atol=1e-5 * spot)


def test_more_trades_add_few_operations_and_hardly_any_reads():
    def counts(size):
        book = [option(id=str(n), strike=90 + n, exercise="american") for n in range(size)]
        with counted() as found:
            pricer = train(book, steps=25)
        return np.array([found["operations"], found["reads"], sum(len(x.times) for x in pricer.valuations)])

    operations, reads, dates = counts(6) - counts(2)
    assert operations < 20 * dates
    assert reads < dates


@pytest.mark.parametrize("trade", BOOK, ids=lambda trade: trade.id)
def test_the_error_bars_measure_the_interpolation_that_the_pricer_uses(trade, monkeypatch):
    seen, waiting = [], Checks.waiting

    def recorded(checks, asked, levels):
        seen.append((asked, levels, jets := waiting(checks, asked, levels)))
        return jets

    monkeypatch.setattr(Checks, "waiting", recorded)
    (solution,), ((asked, levels, jets),) = train(trade, CHANGING, steps=25).valuations, seen
    for (_, t, *_), level, expected in zip(asked, levels, jets.unbind(1), strict=True):
        ours = solution.networks.waiting(t, level.log()[:, None], 0, 2)
        delta, gamma = ours.delta[:, 0], ours.gamma[:, 0, 0]
        found = torch.stack([ours.price, delta / level, (gamma - delta) / level**2])
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-7 * float(expected.abs().max()))


def test_just_before_a_date_a_tiny_spot_has_no_gamma_from_the_quadratures_tails():
    trade, market = option(maturity=20, exercise=2), one_asset(vol=0.56, dividend=-0.003)
    spots = torch.tensor([[1e-3], [1e-2]], dtype=torch.float64)
    assert train(trade, market).valuations[0].continuation(19.997, spots).gamma.abs().max() < 1e-4
