"""The limit on hedge options that a book with barriers or notes gets by default."""

import torch

from osmhedge.contracts.terms import Terms
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.pricing.pricer import Pricer

TIMES_THE_NOTIONAL = 10.0


def with_option_limit(settings: HedgeSettings, pricer: Pricer) -> HedgeSettings:
    """Beside a level, gamma has no bound and soon turns round. Options would chase it in any size."""
    terms = [valuation.terms for valuation in pricer.valuations]
    if settings.option_limit is not None or not any(own.product.has_levels for own in terms):
        return settings
    notional = sum(abs(x.quantity) * _notional(own) for x, own in zip(pricer.book.trades, terms, strict=True))
    return settings.model_copy(update={"option_limit": float(f"{TIMES_THE_NOTIONAL * notional:.2g}") or None})


def _notional(terms: Terms) -> float:
    """Of one unit: the spots that its index is made of. Shares have no gamma, and so count for nothing."""
    spots, forward = torch.tensor([terms.product.spots], dtype=torch.float64), terms.payoff.forward()
    if terms.product.shares:
        return 0.0
    return float(spots.mean() if forward is None else (forward.greeks(spots, 1).delta * spots).abs().sum())
