"""The limit on hedge options that a book with barriers or notes gets by default."""

import torch

from osmhedge.contracts.terms import Terms
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.pricing.pricer import Pricer

_TIMES_THE_NOTIONAL = 10.0


def with_option_limit(settings: HedgeSettings, pricer: Pricer) -> HedgeSettings:
    """`settings`, with a default `option_limit` if the book has a barrier or a note.

    Near such a level gamma is unbounded and changes sign quickly, so a hedge would hold options in any size.
    """
    terms = [valuation.terms for valuation in pricer.valuations]
    if settings.option_limit is not None or not any(x.product.has_levels for x in terms):
        return settings
    total = sum(
        abs(trade.quantity) * _notional(x) for trade, x in zip(pricer.book.trades, terms, strict=True)
    )
    return settings.model_copy(update={"option_limit": float(f"{_TIMES_THE_NOTIONAL * total:.2g}") or None})


def _notional(terms: Terms) -> float:
    """The notional of one unit: the value of the spots in its index. Shares have no gamma, and count as 0."""
    if terms.product.shares:
        return 0.0
    spots, forward = torch.tensor([terms.product.spots], dtype=torch.float64), terms.payoff.forward()
    return float(spots.mean() if forward is None else (forward.greeks(spots, 1).delta * spots).abs().sum())
