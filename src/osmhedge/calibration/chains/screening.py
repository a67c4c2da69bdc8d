"""The vols of a chain's quotes, and which of the quotes to leave out."""

import math
from collections.abc import Sequence
from itertools import count

import numpy as np
import pandas as pd

from osmhedge.calibration.chains.expiry import Expiry
from osmhedge.calibration.smiles import black
from osmhedge.calibration.smiles.fit import FARTHEST, NEAR
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.calibration.smiles.review import Review
from osmhedge.inputs.assets import Asset
from osmhedge.inputs.chains import Chain
from osmhedge.inputs.curves import Curve, Term
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.limits import MAX_VOL

_WIDEST = 0.4
"""A quote is wide if its spread in vols is above this share of its mid."""
_WIDER, _WIDE_ENOUGH = 5, 0.02
"""A spread is also wide at this many times its neighbours', if it is this wide in vols."""
_STRAY_SHARE, _STRAY_YIELD = 0.005, 0.1
"""A forward strays if it is beyond both its neighbours by this share, plus this yield between them."""
_FALL = 0.9
"""An expiry is out of line if its variance at the money is below this share of an earlier one's."""
_MOST_OUT_OF_LINE = 1 / 3


def stray_forwards(expiries: Sequence[Expiry], rate: Curve) -> list[int]:
    """The labels of the quotes of each expiry whose forward is of another moment than its neighbours'."""
    paired, labels = [x for x in expiries if len(x.pairs)], list[int]()
    forwards = [x.forward(rate) for x in paired]
    levels = [math.log(x.level) - rate.integral(0.0, x.years) for x in forwards]
    for n in range(1, len(paired) - 1):
        gaps, near = (levels[n] - levels[n - 1], levels[n] - levels[n + 1]), forwards[n - 1 : n + 2]
        least = _STRAY_SHARE + _STRAY_YIELD * (near[2].years - near[0].years) + 4 * sum(x.error for x in near)
        if min(gaps) > least or max(gaps) < -least:
            labels += paired[n].labels.tolist()
    return labels


def usable_vols(chain: Chain, expiries: Sequence[Expiry], forwards: Forwards) -> tuple[Chain, pd.DataFrame]:
    """The chain without the quotes that give no sound vol, and the vols, from European quotes."""
    reasons = chain.quotes["reason"]
    vols = pd.concat(
        [_vols(x, reasons[x.labels].isin(["", "out of line"]).to_numpy(), forwards) for x in expiries]
    )
    by_expiry, distances, spreads = vols["expiry"], _distances(vols), vols["ask"] - vols["bid"]
    usual = spreads.groupby(by_expiry).transform(lambda x: x.rolling(5, 1, center=True).median())
    is_wide = ~(spreads <= np.minimum(_WIDEST * vols["vol"], np.maximum(_WIDER * usual, _WIDE_ENOUGH)))
    is_wide |= reasons[vols.index] != ""
    nearest = distances.mask(is_wide).groupby(by_expiry).transform("min")
    for reason, flags in (
        ("with no implied vol", ~(vols["vol"] <= MAX_VOL)),
        ("far from the money", (distances > 0.99 * FARTHEST) | (nearest > 0.99 * NEAR)),
        ("wide", is_wide),
    ):
        chain = chain.without(vols.index[flags & (chain.quotes.loc[vols.index, "reason"] == "")], reason)
    return chain, vols


def _vols(expiry: Expiry, is_usable: np.ndarray, forwards: Forwards) -> pd.DataFrame:
    """One expiry's vols, one for each strike. Quotes in the money count only if there are few others."""
    years, rows, labels = expiry.years, expiry.rows[is_usable], expiry.labels[is_usable]
    forward = forwards.at(years)
    gains = (rows[:, 1] * (forward - rows[:, 0])).clip(min=0)
    order = np.lexsort([gains, rows[:, 0]])
    chosen = order[np.unique(rows[order, 0], return_index=True)[1]]
    if (gains == 0).sum() >= 5:
        chosen = chosen[gains[chosen] == 0]
    strikes, (bids, asks) = rows[chosen, 0], rows[chosen, 2:].T / forwards.discount(years) - gains[chosen]
    bid, vol, ask = (black.implied_vols(forward, strikes, x, years) for x in (bids, (bids + asks) / 2, asks))
    terms = pd.DataFrame(
        {"expiry": years, "strike": strikes, "forward": forward}, labels[chosen], dtype=float
    )
    return terms.assign(bid=bid, vol=vol.round(6), ask=ask)


def _distances(vols: pd.DataFrame) -> pd.Series:
    """How far each strike is from the forward, in its own deviations."""
    return np.abs(np.log(vols["strike"] / vols["forward"])) / (vols["vol"] * np.sqrt(vols["expiry"]))


def in_line(chain: Chain, asset: Asset, vols: pd.DataFrame, rate: Term) -> tuple[Chain, Asset]:
    """The chain without the quotes that no smooth surface comes near, and the asset with the rest."""
    kept = vols[chain.quotes.loc[vols.index, "reason"] == ""]
    if kept.empty:
        raise InputError(
            f"{chain.name!r} has no usable quote near the money, with the spot at {asset.spot:g}"
        )
    least, left_out = (1 - _MOST_OUT_OF_LINE) * len(kept), _in_falling_expiries(kept)
    least -= len(left_out)
    for turn in count():
        left_out = left_out.union(_in_emptied_expiries(kept.drop(left_out)))
        chain, kept = chain.without(left_out, "out of line"), kept.drop(left_out)
        if len(kept) < max(least, 1):
            break
        asset = Asset(**dict(asset) | {"vol": kept[["expiry", "strike", "vol"]]})
        if asset.smile is None:
            return chain, asset
        review = Review.of(asset, rate)
        # A miss within the quote's own spread is borne, as long as the market's reader will accept it.
        excess = pd.Series(review.too_far_off, kept.index)
        excess = excess[excess > np.where(np.abs(review.misses) > kept["ask"] - kept["bid"], 0.5, 0.95)]
        if excess.empty:
            return chain, asset
        # One bad quote pulls its neighbours and later expiries off too, so the worst go first.
        excess = excess[excess >= excess.max() / 2 ** (turn + 1)].sort_values(ascending=False)
        left_out = excess.groupby(kept["expiry"]).head(2**turn).index
    raise InputError(
        f"The quotes of {chain.name!r} disagree with each other: no smooth surface free of arbitrage comes "
        "near two thirds of them. Check that they are of one asset and one moment"
    )


def _in_emptied_expiries(vols: pd.DataFrame) -> pd.Index:
    """The quotes of expiries that have none left near the money."""
    return vols.index[_distances(vols).groupby(vols["expiry"]).transform("min") > 0.99 * NEAR]


def _in_falling_expiries(vols: pd.DataFrame) -> pd.Index:
    """The quotes of the fewest expiries without which the variance at the money never falls by much."""
    by_moneyness = vols.loc[(vols["strike"] / vols["forward"] - 1).abs().sort_values().index]
    nearest = by_moneyness.groupby("expiry").head(3)
    variances = (nearest["vol"] ** 2 * nearest["expiry"]).groupby(nearest["expiry"]).median()
    runs: list[list[float]] = []
    for years, variance in variances.items():
        earlier = (run for run in runs if _FALL * variances[run[-1]] <= variance)
        runs.append([*max(earlier, key=len, default=[]), years])
    return vols.index[~vols["expiry"].isin(max(runs, key=len))]
