"""Books and markets that earlier releases wrote read as they did then. Never rewrite them."""

import json
from pathlib import Path

import pytest

from osmhedge import Book, Market
from osmhedge.files.books.book import read_book
from osmhedge.files.markets.market import read_market
from osmhedge.inputs.dates import evenly


@pytest.mark.parametrize("folder", sorted(Path(__file__).parent.glob("format-*")), ids=lambda x: x.name)
def test_a_stored_book_and_market_keep_their_meaning(folder):
    expected, market = json.loads((folder / "expected.json").read_text()), read_market(folder / "market.yaml")
    assert market == Market.model_validate(expected["market"])
    books = read_book(folder / "book.csv", market), Book.model_validate(expected["book"])
    for now, then in zip(*(book.trades for book in books), strict=True):
        terms = now.model_dump()
        for name, stated in then.model_dump().items():
            if isinstance(stated, int) and isinstance(terms[name], tuple):
                # A count of dates falls on calendar months, which are within three days of equal periods.
                assert terms[name] == pytest.approx(evenly(then.maturity, stated), abs=3 / 365)
            else:
                assert terms[name] == stated
