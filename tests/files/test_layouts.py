"""A book or a history reads the same in every supported layout."""

import csv
import io
import os
from datetime import date, timedelta
from itertools import pairwise

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osmhedge.files.books.book import read_book
from osmhedge.files.histories.history import Reading, read_history
from osmhedge.inputs.errors import InputError

EXAMPLES = int(os.environ.get("OSMHEDGE_EXAMPLES", "80"))
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=EXAMPLES)
TODAY = date(2027, 1, 4)
SPOTS = {"OAK": 100, "ASH": 40, "YEW": 250}


def one(*choices):
    return st.sampled_from(choices)


def saved(draw, save, rows):
    """As a workbook, or with any separator."""
    if (delimiter := draw(one(",", ",", ";", "\t", None))) is None:
        return save([[None if cell == "" else cell for cell in row] for row in rows])
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows(rows)
    return save(text.getvalue())


vanillas = st.fixed_dictionaries(
    {
        "asset": one(*SPOTS),
        "type": one("call", "put"),
        "percent": st.integers(12, 28).map(lambda n: 5 * n),
        "days": st.integers(1, 900),
        "exercise": one("european", "american"),
        "lots": st.integers(-40, 40).filter(bool),
    }
)


def contract_columns(draw, trades):
    expiries = [TODAY + timedelta(trade["days"]) for trade in trades]
    strikes = [SPOTS[trade["asset"]] * trade["percent"] / 100 for trade in trades]
    terms = list(zip(trades, expiries, strikes, strict=True))
    symbol = draw(
        one(None, None, "{0:6}{1:%y%m%d}{2}{4:08.0f}", "{0} {1:%d%b%y} {3:g} {2}", ".{0}{1:%y%m%d}{2}{3:g}")
    )
    if symbol:
        cells = [symbol.format(t["asset"], day, t["type"][0].upper(), k, 1000 * k) for t, day, k in terms]
        return {draw(one("Symbol", "Ticker", "OCC Symbol", "Contract")): cells}
    right, day_format = (
        draw(one(str, str.title, lambda text: text[0].upper())),
        draw(one("%Y-%m-%d", "%Y%m%d", "%d-%b-%y")),
    )
    heading, cells = draw(
        one(
            ("Strike Price", strikes),
            ("strike", [f"{trade['percent']}%" for trade in trades]),
            ("Strike %", [trade["percent"] for trade in trades]),
        )
    )
    return {
        draw(one("underlying", "Symbol", "UnderlyingSymbol")): [
            t["asset"] + draw(one("", " US Equity")) for t in trades
        ],
        draw(one("type", "Put/Call", "Right", "C/P")): [right(trade["type"]) for trade in trades],
        heading: cells,
        draw(one("maturity", "Expiration Date")): [f"{day:{day_format}}" for day in expiries],
    }


def size_columns(draw, trades):
    lots = [trade["lots"] for trade in trades]
    buy, sell = draw(
        one(("Buy", "Sell"), ("B", "S"), ("Long", "Short"), ("BOT", "SLD"), ("BUY_TO_OPEN", "Sell to Open"))
    )
    side = {draw(one("side", "Buy/Sell", "Position", "Direction")): [sell if n < 0 else buy for n in lots]}
    heading, multiplier = draw(one("Quantity", "Contracts", "Lots")), draw(one("Multiplier", "Contract Size"))
    layouts = [
        {heading: lots, multiplier: [10] * len(lots)},
        {heading: lots, multiplier: [10] * len(lots), **side},
        {heading: [abs(10 * n) for n in lots], multiplier: [1] * len(lots), **side},
        {"Notional": [abs(10 * trade["lots"]) * SPOTS[trade["asset"]] for trade in trades], **side},
        {
            "Long": [max(n, 0) for n in lots],
            "Short": [max(-n, 0) for n in lots],
            multiplier: [10] * len(lots),
        },
    ]
    return draw(one(*layouts))


@seeded
@given(st.lists(vanillas, min_size=1, max_size=4), st.data())
def test_a_book_in_any_layout(save, trees, trades, data):
    draw, count = data.draw, len(trades)
    style = draw(one(str, str.upper, lambda text: text[0]))
    columns = contract_columns(draw, trades) | size_columns(draw, trades)
    columns[draw(one("exercise", "Style", "Exercise Type"))] = [style(trade["exercise"]) for trade in trades]
    harmless = {"id": list(range(count)), "payoff": "vanilla", "Ccy": "USD", "Avg Price": 3.5, "Barrier": ""}
    for heading in draw(st.lists(one(*harmless), unique=True)):
        columns[heading] = harmless[heading] if heading == "id" else [harmless[heading]] * count
    if risky := draw(one(None, None, None, "KO Level", "Cap", "Averaging Dates")):
        columns[risky] = [""] * (count - 1) + [120]
    header = draw(st.permutations(list(columns)))
    path = saved(draw, save, [header, *zip(*map(columns.get, header), strict=True)])
    if risky:
        with pytest.raises(InputError, match=f"'{risky}' could change the risk"):
            read_book(path, trees)
    book = read_book(path, trees, ignore_columns=[risky] if risky else [])
    for found, trade in zip(book.trades, trades, strict=True):
        assert (found.payoff, found.underlyings) == ("vanilla", (trade["asset"],))
        assert (found.type, found.exercise) == (trade["type"], trade["exercise"])
        expected = (SPOTS[trade["asset"]] * trade["percent"] / 100, trade["days"] / 365, 10 * trade["lots"])
        assert (found.strike, found.maturity, found.quantity) == pytest.approx(expected, rel=1e-12)


FIELDS = [
    ("Close", "Adj Close", "Open", "Volume"),
    ("close", "adjusted", "high", "volume"),
    ("PX_LAST", None, "PX_OPEN", "PX_VOLUME"),
]


def two_rows(draw, cells, days):
    keys = draw(st.permutations(list(cells)))
    layers = [["Ticker", *(asset for asset, _ in keys)], ["Price", *(field for _, field in keys)]]
    header = draw(one(layers, layers[::-1]))
    if draw(st.booleans()):  # As a spreadsheet saves merged cells.
        top = header[0]
        header = [
            ["", *(cell * (cell != left) for left, cell in pairwise(top))],
            ["", *header[1][1:]],
        ]
    return [*header, ["Date"], *([day, *(cells[key].get(day, "") for key in keys)] for day in days)]


def affixes(draw, cells, days):
    form = draw(one("{0}_{1}", "{0}.{1}", "{1}_{0}", "{0} {1}", "{0} ({1})", "('{1}', '{0}')"))
    header = ["Date", *(form.format(*key) for key in cells)]
    return [header, *([day, *(series.get(day, "") for series in cells.values())] for day in days)]


def long(draw, cells, days):
    assets, fields = (list(dict.fromkeys(part)) for part in zip(*cells, strict=True))
    rows = [[a, day, *(cells[a, f][day] for f in fields)] for a in assets for day in cells[a, fields[0]]]
    return [["Symbol", "Date", *fields], *draw(st.permutations(rows))]


def blocks(draw, cells, days):
    """Each asset under its name, with dates of its own."""
    assets, fields = (list(dict.fromkeys(part)) for part in zip(*cells, strict=True))
    gap, rows = draw(one([], [""])), [[] for _ in range(len(days) + 2)]
    for asset in assets:
        own = [[day, *(cells[asset, field][day] for field in fields)] for day in cells[asset, fields[0]]]
        block = [[f"{asset} US Equity", *[""] * len(fields)], ["Date", *fields], *own]
        for index, row in enumerate(rows):
            row += (block[index] if index < len(block) else [""] * (len(fields) + 1)) + gap
    return rows


@seeded
@given(st.lists(one("OAK", "LOW", "BRK.B", "7203", "C"), min_size=1, max_size=3, unique=True), st.data())
def test_a_history_in_any_layout(save, assets, data):
    draw, cells, expected = data.draw, {}, {}
    days = [str(TODAY + timedelta(n)) for n in range(5)]
    close, adjusted, *others = draw(one(*FIELDS))
    others, is_adjusted = draw(st.lists(one(*others), unique=True)), adjusted and draw(st.booleans())
    for asset in assets:
        own = [day for day in days if day in (days[0], days[-1]) or draw(st.integers(0, 4))]
        prices = expected[asset] = {day: draw(st.integers(100, 999)) / 4 for day in own}
        cells[asset, close] = prices
        if is_adjusted:
            cells[asset, close] = {day: price * (2 if day < days[2] else 1) for day, price in prices.items()}
            cells[asset, adjusted] = prices
        cells |= {(asset, field): dict.fromkeys(own, 1000) for field in others}
    path = saved(draw, save, draw(one(two_rows, affixes, long, blocks))(draw, cells, days))
    expected = pd.DataFrame(expected).sort_index()
    reading = Reading(jumps="real")
    found = read_history(path, None, reading).rename(columns=lambda name: name.removesuffix(" US Equity"))
    for history in (found, read_history(path, assets, reading)):
        history.index = history.index.strftime("%Y-%m-%d").rename(None)
        pd.testing.assert_frame_equal(history, expected, check_like=True, check_index_type=False)
