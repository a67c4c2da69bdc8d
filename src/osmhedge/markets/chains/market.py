"""A market from option chains, with how well it fits them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from scipy.special import ndtr

from osmhedge.inputs.assets import Underlying
from osmhedge.inputs.chains import Chain
from osmhedge.inputs.curves import Term
from osmhedge.inputs.errors import InputError, Notify, listing
from osmhedge.inputs.market import Market
from osmhedge.inputs.smiles import black
from osmhedge.inputs.smiles.review import Review
from osmhedge.markets.chains.parity import implied_rate
from osmhedge.markets.chains.smile import Calibrated, calibrated, held_flat


@dataclass(frozen=True, eq=False)
class QuotedMarket:
    market: Market
    chains: tuple[Chain, ...]
    quotes: pd.DataFrame
    """`asset, expiry, strike, forward, bid, vol, ask, delta, surface`, and `heston` if that was fitted."""

    @property
    def fits(self) -> pd.DataFrame:
        """By asset, over call deltas from 10 to 90: each model's root-mean-square miss, in vol points."""
        near = self.quotes[self.quotes["delta"].between(0.1, 0.9)]
        misses = near[[x for x in ("surface", "heston") if x in near]].sub(near["vol"], axis=0)
        return (100 * misses.pow(2).groupby(near["asset"], sort=False).mean().pow(0.5)).reset_index()


def quoted_market(
    chains: Sequence[Chain],
    today: date | None,
    rate: Term | None,
    past: Market | None,
    heston: bool,
    notify: Notify,
) -> QuotedMarket:
    """`past` is a history's market. It gives the correlations, and the assets that have no quotes."""
    names = [chain.name for chain in chains]
    if past is not None and (missing := [name for name in names if name not in past.names]):
        raise InputError(
            f"The history lacks {listing(missing)}, which has quotes; it has {listing(past.names)}"
        )
    if heston and len(past.names if past else names) > 1:
        raise InputError(
            f"Heston takes one asset, and not {listing(past.names if past else names)}. Give --assets"
        )
    if rate is None:
        rate = implied_rate(chains, notify)
        rate = held_flat(rate) if isinstance(rate, tuple) else rate
    found = [calibrated(chain, rate, notify) for chain in chains]
    assets: dict[str, Underlying] = {asset.name: asset for asset in past.assets} if past else {}
    if unquoted := [name for name in assets if name not in names]:
        notify(f"{listing(unquoted)}: no quotes, so the vol is the history's, with no dividends.")
    if past is None and len(names) > 1:
        notify(
            "Quotes say nothing of correlations, so the market has none, and whatever depends on them will "
            "be refused. Give --history, or edit the market."
        )
    assets |= {own.asset.name: own.asset for own in found}
    quotes = pd.concat([_compared(own, rate) for own in found], ignore_index=True)
    if heston:
        from osmhedge.markets.chains.heston import fitted_heston  # It needs torch.

        assets[names[0]], quotes["heston"] = fitted_heston(found[0], rate)
    correlation = past.correlation if past else None
    market = Market(rate=rate, valuation_date=today, assets=tuple(assets.values()), correlation=correlation)
    return QuotedMarket(market, tuple(own.chain for own in found), quotes)


def _compared(own: Calibrated, rate: Term) -> pd.DataFrame:
    quotes = own.quotes
    years, strikes, forwards, vols = quotes[["expiry", "strike", "forward", "vol"]].to_numpy().T
    delta = ndtr(black.upper_d(forwards, strikes, vols * np.sqrt(years)))
    surface = Review.of(own.asset, rate).fit.vols if own.asset.smile else vols
    return quotes.assign(asset=own.asset.name, delta=delta, surface=surface)[
        ["asset", *quotes, "delta", "surface"]
    ]
