from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from osmhedge import Asset, Book, Market, Pricer, Trade
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.pricing.evidence import Bounds, DateFit, Evidence
from osmhedge.reference.exact import exact_pricer
from osmhedge.report.run import write_run_report

NAMES = ("<b>", "$x^$", "トヨタ")
IDS = ("<i>call</i>", "=1+1", "_$\\frac$", "先物 " + "long " * 10 + "name")


class Page(HTMLParser):
    """A page's tags, its text as a browser would space it, and the cells of its tables by id."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.tables, self._words, self._cell, self._hidden = [], {}, [], None, False
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join("".join(self._words).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self._hidden = tag == "style"
        if tag == "table":
            self._rows = self.tables[dict(attributes)["id"]] = []
        elif tag == "tr":
            self._rows.append([])
        elif tag in ("td", "th"):
            self._cell = [""]
            self._rows[-1].append(self._cell)
        elif tag == "small" and self._cell:
            self._cell.append("")

    def handle_endtag(self, tag):
        if tag in ("td", "th"):
            self._cell = None
        if tag in ("td", "th", "li"):
            self._words.append(" ")

    def handle_data(self, data):
        if not self._hidden:
            self._words.append(data)
        if self._cell:
            self._cell[-1] += data

    def column(self, table, heading, line=0):
        """Line 1 is the small print under each cell."""
        headings, *rows = self.tables[table]
        place = [cell[0] for cell in headings].index(heading)
        return [row[place][line].strip() for row in rows if len(row) == len(headings)]

    def numbers(self, table, heading, line=0):
        texts = pd.Series(self.column(table, heading, line)).str.replace("−", "-").str.replace(",", "")
        return texts.str.strip("± %").astype(float).to_numpy() / np.where(texts.str.endswith("%"), 100, 1)


@pytest.fixture(scope="session")
def read():
    return Page


@pytest.fixture(scope="session")
def with_evidence():
    """Exact values, with made-up evidence. Every other trade has a warning."""

    def dress(book, market, bounds=True):
        exact = exact_pricer(book, market, steps=4)
        fits = tuple(DateFit(time, 1e-6 * time, 0.01 + time) for time in (0, 0.1, 0.2))
        plain = Evidence(fits, 1.0, Bounds(1.0, 0.1, 2.0, 0.2) if bounds else None, ())
        doubtful = replace(plain, warnings=("The interval is wide. Raise solver.points.",))
        return Pricer(
            book, market, exact.valuations, [(plain, doubtful)[j % 2] for j in range(len(exact.ids))]
        )

    return dress


@pytest.fixture(scope="session")
def hedge():
    def run(pricer, **values):
        settings = HedgeSettings(**{"paths": 256, "rebalances": [2, 4], **values})
        scenarios = Scenarios.of(pricer.book, pricer.market, settings, steps=4)
        return backtest(pricer, settings, scenarios, progress=False)

    return run


@pytest.fixture(scope="session")
def pricer(with_evidence):
    first, second, third = NAMES
    market = Market(
        rate=0.05,
        valuation_date="2027-01-04",
        assets=[
            Asset(name=first, spot=100, vol=0.25, dividend=0.03, drift=0.1),
            Asset(name=second, spot=25, vol=0.4),
            Asset(name=third, spot=60, vol=0.15, dividend=0.01),
        ],
        correlation=0.3,
    )
    terms = [
        {"payoff": "vanilla", "type": "call", "underlyings": first, "strike": 95, "quantity": -70},
        {"payoff": "vanilla", "type": "put", "underlyings": second, "strike": 29, "exercise": "american"},
        {"payoff": "geometric", "type": "put", "strike": 55, "exercise": 2, "quantity": 30},
        {"payoff": "geometric", "type": "call", "underlyings": (third, first), "strike": 75, "quantity": -40},
    ]
    book = Book([Trade(id=name, maturity=0.5, **own) for name, own in zip(IDS, terms, strict=True)])
    return with_evidence(book, market)


@pytest.fixture(scope="session")
def result(pricer, hedge):
    return hedge(pricer, asset_cost=0.0005, option_cost=0.002)


@pytest.fixture(scope="session")
def report(pricer, result, tmp_path_factory):
    """The files of a whole report, the page first."""
    return write_run_report(pricer, result, tmp_path_factory.mktemp("report"), ["Ignored the column <u>."])
