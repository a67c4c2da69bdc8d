"""Notes and barrier options in a book file."""

import re
from pathlib import Path

import pytest

from osmhedge import Market, Trade
from osmhedge.files.books.book import read_book
from osmhedge.files.books.book_writer import write_book
from osmhedge.inputs.wording import terms

NOTE = {
    "id": "n",
    "payoff": "note",
    "underlyings": "AAA|BRK B",
    "initial": "101.5|24",
    "maturity": "1Y",
    "observations": "4",
    "coupon": "2%",
    "coupon_barrier": "70%",
    "memory": "yes",
    "autocall": "100%|100%|95%|90%",
    "issuer_call": "no",
    "first_call": "2",
    "barrier": "60%",
    "monitoring": "daily",
    "notional": "-50000",
}
OPTION = {
    "id": "b",
    "payoff": "vanilla",
    "type": "put",
    "underlyings": "BRK B",
    "strike": "25",
    "maturity": "1Y",
}
BARRIER = OPTION | {"barrier": "80%", "barrier_type": "Down-and-In", "monitoring": "at maturity"}
RUNNING = {"trade_date": "2026-06-01", "knocked_in": "no", "missed_coupons": "1"}


def table(*rows, mark=","):
    names = list(dict.fromkeys(name for row in rows for name in row))
    return "\n".join(
        mark.join(cells) for cells in [names, *([row.get(x, "") for x in names] for row in rows)]
    )


@pytest.fixture
def read(save, market):
    return lambda *rows, **options: read_book(save(table(*rows)), market, notify=[].append, **options)


def test_a_note_a_barrier_and_an_option_share_a_file(read, market):
    note, barrier, plain = read(NOTE, BARRIER, OPTION | {"id": "c", "rebate": "0", "memory": "no"}).trades
    assert (note.barrier, note.coupon, note.autocall[2], note.quantity) == (0.6, 0.02, 0.95, -500)
    assert (barrier.barrier, barrier.barrier_type, barrier.monitoring) == (20, "down-in", "maturity")
    assert type(plain) is Trade
    assert terms(note, market) == (
        "note on the worst of AAA, BRK B, fixed at 101.5|24, 4 observations, coupon 2% from 70% with memory, "
        "autocall at 100% to 90% from observation 2, put struck at 100%, knock-in at 60% (daily), "
        "to 2028-01-04"
    )
    assert "down-and-in at 20 (at maturity)" in terms(barrier, market)


def test_a_barrier_in_percent_on_several_assets_is_on_performances(read):
    (trade,) = read(BARRIER | {"payoff": "min", "underlyings": "AAA|BRK B", "strike": "100%"}).trades
    assert (trade.barrier, trade.strike, trade.initial) == (80, 100, (100, 25))


def test_a_running_note_keeps_its_dates_and_is_written_back(read, market, tmp_path):
    book = read(NOTE | RUNNING | {"pay_lag": "5D", "strike": "90%"}, BARRIER | {"monitoring": "6M|"})
    note = book.trades[0]
    assert note.observations == pytest.approx([days / 365 for days in (-125, -34, 56, 148)])
    assert (note.missed_coupons, note.knocked_in, note.pay_lag, note.strike) == (1, False, 5 / 365, 0.9)
    write_book(book, tmp_path / "book.csv", market.valuation_date)
    assert read_book(tmp_path / "book.csv", market) == book


def test_a_decimal_comma_reaches_a_notes_terms(save, market):
    row = NOTE | {"coupon": "2,25%", "initial": "101,5|24", "autocall": "100%|97,5%|95%|90%"}
    (note,) = read_book(save(table(row, mark=";")), market).trades
    assert (note.coupon, note.autocall[1], note.initial[0]) == (0.0225, 0.975, 101.5)


def test_a_product_name_passes_only_beside_its_terms(read, save, market, refusal):
    assert len(read(NOTE | {"product": "Phoenix Autocall"}, OPTION).trades) == 2
    for rows in ([NOTE, OPTION | {"product": "Knock-out"}], [NOTE | {"product": "Quanto Autocall"}]):
        assert "could change the risk" in refusal(read_book, save(table(*rows)), market)


def test_a_barrier_may_be_ignored_on_purpose(read):
    (trade,) = read(BARRIER, ignore_columns=["barrier", "barrier_type", "monitoring"]).trades
    assert type(trade) is Trade


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (NOTE | RUNNING | {"initial": ""}, "initial is missing"),
        (NOTE | RUNNING | {"knocked_in": ""}, "knocked_in is missing"),
        (NOTE | {"trade_date": "2026-12-01"}, "knocked_in is missing"),
        (NOTE | RUNNING | {"missed_coupons": ""}, "missed_coupons is missing"),
        (NOTE | {"barrier": "60"}, "such as 70%"),
        (NOTE | {"pay_lag": "5"}, "such as 5D"),
        (NOTE | {"memory": "maybe"}, "yes or no"),
        (NOTE | {"rebate": "1"}, "expected it empty for a note"),
        (NOTE | {"barrier_type": "up-out"}, "expected it empty for a note"),
        (BARRIER | {"monitoring": "american"}, "expected continuous, daily"),
        (BARRIER | {"monitoring": ""}, "monitoring is missing"),
        (BARRIER | {"barrier_type": "KO"}, "expected down-in"),
        (BARRIER | {"coupon": "2%"}, "expected it empty for an option"),
        (OPTION | {"barrier": "20"}, "barrier_type is missing"),
        (OPTION | {"rebate": "1"}, "barrier is missing"),
    ],
)
def test_terms_that_are_missing_or_misplaced_are_refused_by_cause(save, market, refusal, row, cause):
    assert cause in refusal(read_book, save(table(row)), market)


def test_the_rows_in_the_docs_are_read(save):
    market = Market(
        rate=0.03,
        valuation_date="2027-01-04",
        assets=[{"name": x, "spot": 90, "vol": 0.2} for x in ("AAA", "BBB")],
        correlation=0.3,
    )
    page = (Path(__file__).parents[2] / "docs/notes.md").read_text()
    books = [read_book(save(text), market) for text in re.findall(r"```csv\n(.*?)```", page, re.DOTALL)]
    assert [trade.barrier for book in books for trade in book.trades] == [0.6, 125, 70]
