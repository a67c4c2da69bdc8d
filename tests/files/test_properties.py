"""Any input gives a valid result or a clear refusal, and what is written reads back."""

import math
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osmhedge.files.books.book import read_book
from osmhedge.files.books.book_writer import write_book
from osmhedge.files.books.holdings import read_holdings
from osmhedge.files.books.instruments import read_instruments
from osmhedge.files.histories.history import read_history
from osmhedge.files.histories.spots import read_spots
from osmhedge.files.markets.market import read_market
from osmhedge.files.markets.market_writer import write_market
from osmhedge.inputs.assets import Asset
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.checks import check_book
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market

EXAMPLES = int(os.environ.get("OSMHEDGE_EXAMPLES", "80"))
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=EXAMPLES)

MARKET = """rate: 0.04
valuation_date: 2027-01-04
assets:
  - {name: A, spot: 100, vol: 25%}
  - {name: B, spot: 5, vol: 0.3, dividend: 0.01}
correlation: """
SAMPLES = {
    "book": "id,payoff,type,underlyings,weights,strike,lower,maturity,exercise,quantity\n"
    "a,arithmetic,put,AAA|7203,1|-2,-30,,2028-01-04,0.5|9M,-10\nb,corridor,,all,,,50,1,20,5\n",
    "market": MARKET + "[[1, 0.5], [0.5, 1]]\n",
    "correlation": ",A,B\nA,1,0.5\nB,0.5,1\n",
    "wide": "date,A,B\n2027-01-04,1.5,2\n2027-01-05,,3\n",
    "long": "date,name,close\n2027-01-04,A,1.5\n2027-01-04,B,2\n",
    "spots": "asset,spot\nAAA,1.5\nBRK B,2\n7203,3\n",
    "wide spots": "date,AAA,BRK B,7203\n2027-01-04,1.5,2,3\n",
    "holdings": "instrument,target,held,trade\nAAA,1.5,2,3\n",
    "instruments": "type,asset,other,strike,maturity\nexchange,AAA,7203,,1\nput,AAA,,90,6M\n",
}
PIECES = [
    *",;\t\n\"'|%-.:()[]{}&*!# 09", "", "nan", "1e999", "1e-999", "1,000", "03/04/2027", "all", "date", "AAA",
    "spot", "name", "assets", "~", "\0", "=1", "9" * 400, "99999Y", "0001-01-01", "٣", "²", "<<: ", "\n  - ",
]  # fmt: skip
edits = st.lists(
    st.tuples(st.integers(0, 999), st.integers(0, 8), st.sampled_from(PIECES) | st.text(max_size=3)),
    max_size=4,
)


def is_valid(kind, path, save, market):
    match kind:
        case "book":
            book = read_book(path, market)
            check_book(book, market)
            return Book.model_validate_json(book.model_dump_json()) == book
        case "market" | "correlation":
            found = read_market(path if kind == "market" else save(MARKET + path.name, "market.yaml"))
            return Market.model_validate_json(found.model_dump_json()) == found
        case "wide" | "long":
            history = read_history(path)
            return (
                history.index.is_monotonic_increasing and history.index.is_unique and history.min().min() > 0
            )
        case "spots" | "wide spots":
            return [0 < spot < math.inf for spot in read_spots(path, market)] == [True] * 3
        case "holdings":
            return all(map(math.isfinite, read_holdings(path).values()))
    return all(option.asset in market.names for option in read_instruments(path, market))


def assert_valid_or_refused(kind, content, save, market):
    path = save(content)
    try:
        assert is_valid(kind, path, save, market)
    except InputError as error:
        assert error.faults
        assert all(str(path.parent) in fault for fault in error.faults)


@pytest.mark.parametrize("kind", SAMPLES)
@seeded
@given(changes=edits)
def test_a_damaged_file(kind, save, market, changes):
    text = SAMPLES[kind]
    for position, length, piece in changes:
        start = position % (len(text) + 1)
        text = text[:start] + piece + text[start + length :]
    assert_valid_or_refused(kind, text, save, market)


@seeded
@given(st.sampled_from(list(SAMPLES)), st.sampled_from([b"", b"\xff\xfe", b"PK\x03\x04"]), st.binary())
def test_any_bytes(save, market, kind, start, data):
    assert_valid_or_refused(kind, start + data, save, market)


names = (
    st.text("'\"=-+@#,;: a07é", min_size=1, max_size=6) | st.sampled_from(["NO", "~", "Total", "id"])
).filter(lambda text: text == text.strip())
amounts = st.floats(1e-3, 1e9) | st.sampled_from([1.125, 1000.0])
trades = st.builds(
    Trade,
    id=names,
    payoff=st.just("arithmetic"),
    type=st.sampled_from(["call", "put"]),
    underlyings=st.just(("7203", "AAA")),
    weights=st.tuples(amounts.map(lambda x: -x), amounts),
    strike=st.floats(-1e9, 1e9),
    maturity=st.floats(3, 50),
    exercise=st.integers(1, 99) | st.lists(st.floats(0.01, 3) | st.just(2.0), min_size=1, max_size=3),
    quantity=amounts,
)


@seeded
@given(st.lists(trades, min_size=1, max_size=3, unique_by=lambda trade: trade.id))
def test_a_written_book_reads_back(save, market, trades):
    write_book(Book(trades), path := save(""))
    assert read_book(path, market.model_copy(update={"valuation_date": None})) == Book(trades)


assets = st.builds(Asset, name=names, spot=amounts, vol=st.floats(0.01, 5), dividend=st.floats(-0.9, 0.9))


@seeded
@given(st.lists(assets, min_size=1, max_size=3, unique_by=lambda asset: asset.name), st.floats(-0.5, 0.9))
def test_a_written_market_reads_back(save, assets, number):
    market = Market(rate=number, assets=assets, correlation=number, valuation_date="2027-03-04")
    write_market(market, path := save("", "market.yaml"))
    assert read_market(path) == market
