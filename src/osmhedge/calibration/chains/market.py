"""A market from option chains, with how well it fits them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd
from scipy.special import ndtr

from osmhedge.calibration.chains.rates import implied_rate
from osmhedge.calibration.chains.smile import Calibrated, calibrated
from osmhedge.calibration.given import Given
from osmhedge.calibration.smiles import black
from osmhedge.calibration.smiles.review import Review
from osmhedge.inputs import dates
from osmhedge.inputs.assets import Asset, Underlying
from osmhedge.inputs.chains import Chain
from osmhedge.inputs.curves import Curve, Term
from osmhedge.inputs.errors import InputError, Notify, listing
from osmhedge.inputs.market import Market


@dataclass(frozen=True, eq=False)
class QuotedMarket:
    market: Market
    by_asset: tuple[Calibrated, ...]
    quotes: pd.DataFrame
    """`asset, expiry, strike, forward, bid, vol, ask, delta, surface`, and `heston` if that was fitted."""

    @property
    def fits(self) -> pd.DataFrame:
        """By asset, over call deltas from 10 to 90: each model's root-mean-square miss, in vol points."""
        near = self.quotes[self.quotes["delta"].between(0.1, 0.9)]
        misses = near[[x for x in ("surface", "heston") if x in near]].sub(near["vol"], axis=0)
        return (100 * misses.pow(2).groupby(near["asset"], sort=False).mean().pow(0.5)).reset_index()

    @property
    def dropped(self) -> pd.DataFrame:
        """The quotes that were left out: `asset, file, row, expiry, strike, type, bid, ask, reason, vol`."""
        parts = [x.chain.quotes.assign(asset=x.chain.name, vol=x.vols["vol"]) for x in self.by_asset]
        every = pd.concat(parts, ignore_index=True).query("reason != ''")
        every = every.assign(sign=every["sign"].map({1: "call", -1: "put"})).rename(columns={"sign": "type"})
        return every[["asset", *every.columns.drop("asset")]]

    @property
    def forwards(self) -> pd.DataFrame:
        """`asset, expiry, forward`, with the zero `rate`, and the zero `yield` beside discrete dividends."""
        rows = self.quotes.drop_duplicates(["asset", "expiry"])[["asset", "expiry", "forward"]]
        rate, yields = Curve.of(self.market.rate), {x.name: Curve.of(x.dividend) for x in self.market.assets}
        paid = [yields[name].mean(0.0, t) for name, t in zip(rows["asset"], rows["expiry"], strict=True)]
        return rows.assign(rate=[rate.mean(0.0, t) for t in rows["expiry"]], **{"yield": paid})


def quoted_market(
    chains: Sequence[Chain],
    today: date | None,
    rate: Term | None,
    past: Market | None,
    given: Given,
    heston: bool,
    notify: Notify,
) -> QuotedMarket:
    """The market of these chains. A history's, `past`, gives the correlations and any unquoted assets."""
    names = [chain.name for chain in chains]
    if past is not None and (missing := [name for name in names if name not in past.names]):
        raise InputError(
            f"The history lacks {listing(missing)}, which has quotes; it has {listing(past.names)}"
        )
    if heston and len(every := past.names if past else names) > 1:
        raise InputError(f"Heston takes one asset, and not {listing(every)}. Give --assets")
    chains = [replace(chain, spot=given.spots.get(chain.name, chain.spot)) for chain in chains]
    rate = implied_rate(chains, notify) if rate is None else rate
    results = [calibrated(chain, rate, given.dividends.get(chain.name), today) for chain in chains]
    assets: dict[str, Underlying] = {x.name: given.applied(x) for x in past.assets} if past else {}
    if unquoted := [name for name in assets if name not in names]:
        notify(f"{listing(unquoted)}: no quotes, so the vol is the history's, with no yield.")
    if past is None and len(names) > 1:
        notify(
            "Quotes say nothing of correlations, so the market has none, and whatever depends on them will "
            "be refused. Give --history, or edit the market."
        )
    for result in results:
        assets[result.asset.name] = _at_spot(
            result.asset, given.spots.get(result.asset.name, result.asset.spot)
        )
        for note in _findings(result, given, today):
            notify(note)
    quotes = pd.concat([_compared(result, rate) for result in results], ignore_index=True)
    if heston:
        from osmhedge.calibration.chains.heston import fitted_heston  # It needs torch.

        asset, quotes["heston"] = fitted_heston(results[0], rate)
        assets[asset.name] = given.applied(asset) if asset.name in given.spots else asset
    market = Market(
        rate=rate,
        valuation_date=today,
        assets=tuple(assets.values()),
        correlation=past.correlation if past else None,
        extrapolation="constant" if heston else "widening",
    )
    return QuotedMarket(market, tuple(results), quotes)


def _at_spot(asset: Asset, spot: float) -> Asset:
    """The asset at another spot, with each vol at the same share of it, so that the surface still fits."""
    if spot == asset.spot or not isinstance(asset.vol, tuple):
        return asset
    rows = [(row[0], float(f"{row[1] * spot / asset.spot:.10g}"), row[-1]) for row in asset.vol]
    return Asset.model_validate(dict(asset) | {"spot": spot, "vol": rows})


def _findings(result: Calibrated, given: Given, today: date | None) -> Iterator[str]:
    """What was worked out for one asset, and what was assumed."""
    chain, carry, name = result.chain, result.carry, result.chain.name
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in chain.dropped.items()) or "none"
    yield f"{name}: {len(result.quotes):,} quotes give vols. Dropped: {dropped}."
    if chain.spot is None:
        yield f"{name}: no spot is given, so it is {carry.spot:g}, as the forwards imply."
    elif chain.spot != carry.spot:
        kept = "yours, with each vol at the same share of it" if name in given.spots else "the quotes'"
        yield (
            f"{name}: the spot, {chain.spot:g}, is of another moment than the quotes, whose forwards imply "
            f"{carry.spot:g}. The market has {kept}. If a dividend makes the gap, give --dividends."
        )
    if chain.style == "american":
        yield (
            f"{name}: its options are taken as American, and the premium for early exercise is taken off "
            "each. If they are European, give --exercise european."
        )
    if name not in given.dividends and carry.dividends:
        paid = ", ".join(f"{x.amount:.3g} about {dates.described(x.ex_date, today)}" for x in carry.dividends)
        yield f"{name}: the quotes imply dividends that go ex: {paid}. To state them, give --dividends."
    end = dates.described(result.quotes["expiry"].max(), today)
    if carry.later_yield is None:
        yield f"{name}: the quotes end on {end}, too soon to give a lasting yield, so after that it is 0."
    else:
        yield f"{name}: after the last quotes, of {end}, the yield goes on at {carry.later_yield:.2%}."


def _compared(result: Calibrated, rate: Term) -> pd.DataFrame:
    """One asset's quotes, each with its call delta and the surface's vol."""
    quotes = result.quotes
    years, strikes, forwards, vols = quotes[["expiry", "strike", "forward", "vol"]].to_numpy().T
    delta = ndtr(black.upper_d(forwards, strikes, vols * np.sqrt(years)))
    surface = Review.of(result.asset, rate).fit.vols if result.asset.smile else vols
    compared = quotes.assign(asset=result.asset.name, delta=delta, surface=surface)
    return compared[["asset", *quotes, "delta", "surface"]]
