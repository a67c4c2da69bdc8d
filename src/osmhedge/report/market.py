"""A market's inputs as rows of text, from what its model declares."""

from datetime import timedelta
from typing import Any

from osmhedge.inputs.curves import Curve, Term
from osmhedge.inputs.market import Market
from osmhedge.inputs.smile_table import is_smile
from osmhedge.report import words

_HEADINGS = {
    "vol": "Volatility",
    "dividend": "Dividend yield",
    "rate": "Rate",
    "borrow_rate": "Borrowing rate",
}
"""The headings of the market's values that are shown as percentages."""


def asset_table(market: Market) -> tuple[list[str], list[list[str]]]:
    """The columns of the assets' table that follow the spot: their headings, and each asset's cells."""
    names = [*market.assets[0].parameters, "dividend"]
    is_curved = [not (Curve.of(market.rate) - Curve.of(asset.dividend)).is_flat for asset in market.assets]
    rows = [
        [
            *(_cell(name, getattr(asset, name)) for name in names),
            "rate less yield" if curved and asset.drift is None else words.percent(drift),
        ]
        for asset, drift, curved in zip(market.assets, market.drifts, is_curved, strict=True)
    ]
    return [*(_HEADINGS.get(name, name) for name in names), "Real-world drift"], rows


def curves(market: Market) -> list[tuple[str, str, str]]:
    """For each term structure, its heading, its asset (empty for a rate), and its points as text."""
    owners = [("", market), *((asset.name, asset) for asset in market.assets)]
    return [
        (
            _HEADINGS.get(name, name),
            owner,
            ", ".join(f"{when(t, market)}: {words.percent(x)}" for t, x in term),
        )
        for owner, record in owners
        for name in record._curves
        if isinstance(term := getattr(record, name), tuple) and not is_smile(term)
    ]


def smiles(market: Market) -> list[str]:
    """For each asset with a smile, a sentence on how well its surface fits its table of vols."""
    if not market.smiles:
        return []
    from osmhedge.calibration.smiles.review import Review  # SciPy is slow to import.

    return [review.summary() for review in Review.all_of(market.assets, market.rate)]


def dividends(market: Market, horizon: float) -> list[tuple[str, str, str]]:
    """The asset, the ex-date and the size of each discrete dividend within `horizon` years."""
    return [
        (
            asset.name,
            when(x.ex_date, market),
            words.exact(x.amount or 0) if x.fraction is None else words.percent(x.fraction),
        )
        for asset in market.assets
        for x in asset.discrete_dividends
        if x.ex_date <= horizon
    ]


def rate(term: Term) -> str:
    return "the curve below" if isinstance(term, tuple) else f"{words.exact(100 * term)}% a year"


def _cell(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return "table" if is_smile(value) else "curve"
    if not isinstance(value, float):
        return str(value)
    return words.percent(value) if name in _HEADINGS else words.exact(value)


def when(years: float, market: Market) -> str:
    if abs(12 * years - round(12 * years)) < 1e-9:
        return f"{years:g}Y" if years >= 1 else f"{round(12 * years)}M"
    days = round(365 * years)
    if market.valuation_date is not None and abs(365 * years - days) < 1e-6:
        return str(market.valuation_date + timedelta(days))
    return f"{years:.4g}Y"
