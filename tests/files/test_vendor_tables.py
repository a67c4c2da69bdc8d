"""Brokers' statements, and curves, smiles and dividends as their vendors lay them out."""

import math
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql

from osmhedge import InputError
from osmhedge.files.books.book import read_book
from osmhedge.files.books.holdings import read_holdings
from osmhedge.files.markets.market import read_market
from osmhedge.inputs.curves import Curve

LAYOUTS = Path(__file__).parent / "layouts"
MARKET = read_market(LAYOUTS / "market.yaml")
THINKORSWIM = """Position Statement for 1234 (user) on 3/1/27 16:20:00

Equities and Equity Options
Instrument,Qty,Days,Trade Price,Mark,Mrk Chng,P/L Open,P/L Day,BP Effect
QUIL,,,,,,($130.00),$12.00,$0.00
QUILL WORKS INC COM,+300,,75.00,80.00,+.40,"$1,500.00",$120.00,
100 18 JUN 27 75 PUT,+2,109,2.90,2.61,-.10,($58.00),($20.00),
100 (Weeklys) 9 APR 27 85 CALL,-4,39,1.50,1.68,+.12,($72.00),($48.00),
100 16 APR 27 90 CALL,0,46,.00,.70,+.05,$0.00,$10.00,
Subtotals:,,,,,,($130.00),$12.00,$0.00
Overall Totals,,,,,,($130.00),$12.00,$0.00

Cash & Sweep Vehicle,"$5,000.00"
OVERALL P/L YTD,$250.00
"""


def saved(tmp_path, source):
    if source.endswith(".csv"):
        return LAYOUTS / source
    (tmp_path / "table.csv").write_text(source)
    return tmp_path / "table.csv"


def market_with(tmp_path, key, source, notices=None):
    values = {"rate": "4%", "vol": "25%", "discrete_dividends": "[]"} | {key: f"'{saved(tmp_path, source)}'"}
    (tmp_path / "m.yaml").write_text(
        "valuation_date: 2027-01-04\nrate: {rate}\nassets: [{{name: AAA, spot: 100, dividend: 1%, "
        "vol: {vol}, discrete_dividends: {discrete_dividends}}}]".format(**values)
    )
    return read_market(tmp_path / "m.yaml", notify=(notices if notices is not None else []).append)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("positions_contracts.csv", [(None, None, 300), ("call", 82.5, -300)]),
        ("tws_portfolio.csv", [("put", 75, 200), ("call", 85, -400)]),
        (THINKORSWIM, [(None, None, 300), ("put", 75, 200), ("call", 85, -400)]),
    ],
    ids=["terms in columns", "tws", "thinkorswim"],
)
def test_a_statement_gives_its_units_as_a_book_and_as_holdings(source, expected, tmp_path):
    book = read_book(path := saved(tmp_path, source), MARKET)
    assert [(x.type, x.strike, x.quantity) for x in book.trades] == expected
    assert list(read_holdings(path).values()) == [units for *_, units in expected]


@pytest.mark.parametrize(("cost", "units"), [(-7.8, -3), (-1500, -300), (-90, None)])
def test_the_amounts_say_whether_options_are_in_contracts(cost, units, tmp_path):
    path = saved(tmp_path, (LAYOUTS / "positions_contracts.csv").read_text().replace("-780.00", str(cost)))
    if units is None:
        with pytest.raises(InputError, match="multiplier is missing"):
            read_book(path, MARKET)
    else:
        assert read_book(path, MARKET).trades[1].quantity == units


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("100 18 JUN", "100/50 18 JUN", "is not understood"), ("Subtotals:", "OTHER", "expand it")],
)
def test_no_position_of_a_statement_is_lost_in_silence(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_book(saved(tmp_path, THINKORSWIM.replace(old, new)), MARKET)


def test_a_grid_of_vols_is_read_either_way_round(tmp_path):
    smile = read_market(LAYOUTS / "grid_market.yaml").assets[0].smile
    assert smile[:4] == (
        (46 / 365, 70, 0.35),
        (46 / 365, 80, 0.3),
        (46 / 365, 90, 0.28),
        (109 / 365, 70, 0.335),
    )
    across, down = (
        market_with(tmp_path, "vol", text).assets[0].smile
        for text in (
            "expiry,90%,ATM,110%\n6M,27%,25%,\n1Y,26%,25%,24%\n",
            ",6M,1Y\n90,27%,26%\n100,25%,25%\n110,,24%\n",
        )
    )
    np.testing.assert_allclose(across, down)
    assert len(down) == 5


def test_the_treasurys_par_yields_price_their_bonds_at_par():
    rate = Curve.of(read_market(LAYOUTS / "yields_market.yaml").rate)
    assert math.exp(rate.mean(0, 31 / 365) / 12) == pytest.approx(1 + 0.041 / 12, abs=1e-9)
    for years, coupon in ((1, 0.039), (2, 0.038)):
        discounts = np.exp([-rate.integral(0, n / 2) for n in range(1, 2 * years + 1)])
        assert coupon / 2 * discounts.sum() + discounts[-1] == pytest.approx(1, abs=2e-5)


def test_yields_of_another_month_are_refused(tmp_path):
    with pytest.raises(InputError, match="its values are of 2027-02-26"):
        market_with(tmp_path, "rate", "yields.csv")


@pytest.mark.parametrize(
    ("source", "first"), [("rates_on.csv", (1 / 365, 0.043)), ("rates_pct_head.csv", (31 / 365, 0.0045))]
)
def test_curves(source, first, tmp_path):
    assert market_with(tmp_path, "rate", source).rate[0] == pytest.approx(first)


@pytest.mark.parametrize(("source", "amount"), [("divs_nasdaq.csv", 0.75), ("divs_special.csv", 2.75)])
def test_dividends(source, amount, tmp_path):
    (dividend,) = market_with(tmp_path, "discrete_dividends", source).assets[0].discrete_dividends
    assert (dividend.ex_date, dividend.amount) == (37 / 365, amount)


def test_a_repeated_dividend_is_not_added_up(tmp_path):
    text = (LAYOUTS / "divs_special.csv").read_text().replace("special", "regular")
    with pytest.raises(InputError, match="repeated"):
        market_with(tmp_path, "discrete_dividends", text)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("vols_atm.csv", [(90, 0.27), (100, 0.25), (110, 0.24)]),
        ("vols_calls_puts.csv", [(90, 0.265), (100, 0.248)]),
    ],
)
def test_strikes_in_words_and_vols_of_both_sides(source, expected, tmp_path):
    np.testing.assert_allclose(
        np.array(market_with(tmp_path, "vol", source).assets[0].smile)[:, 1:], expected
    )


@pytest.mark.parametrize(
    "source",
    [
        "vols_delta.csv",
        "expiry,put delta,vol\n1Y,-0.75,23%\n1Y,50,25%\n1Y,25,27%\n",
        "tenor,25P,ATM,25C\n1Y,27%,25%,23%\n",
    ],
)
def test_a_vol_by_delta_stands_at_the_strike_that_has_it(source, tmp_path):
    notices = []
    smile = market_with(tmp_path, "vol", source, notices).assets[0].smile
    deltas = [
        ql.BlackCalculator(ql.PlainVanillaPayoff(ql.Option.Call, x), 100 * math.exp(0.03), vol).deltaForward()
        for _, x, vol in smile
    ]
    assert deltas == pytest.approx([0.75, 0.5, 0.25]) and [row[2] for row in smile] == [0.27, 0.25, 0.23]
    assert any("N(d1)" in notice for notice in notices)


@pytest.mark.parametrize(
    ("source", "days"), [("note_comma.csv", [182, 365]), ("note_quarterly.csv", [90, 181, 273, 365])]
)
def test_a_notes_dates(source, days, tmp_path):
    (note,) = read_book(LAYOUTS / source, market_with(tmp_path, "rate", "rates_on.csv")).trades
    assert [365 * t for t in note.observation_times] == pytest.approx(days)


def test_a_note_without_its_payoff_is_refused_with_the_columns_to_use():
    with pytest.raises(InputError) as refusal:
        read_book(LAYOUTS / "note_table.csv", read_market(LAYOUTS / "note_table.yaml"))
    assert all(f"'{name}'" in str(refusal.value) for name in ("payoff", "observations", "coupon", "barrier"))
    assert "ignore_columns" not in str(refusal.value)
