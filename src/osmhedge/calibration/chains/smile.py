"""One asset's spot, yields, dividends and table of vols, from its chain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import pandas as pd

from osmhedge.calibration.chains.american import as_european_under
from osmhedge.calibration.chains.carry import ImpliedCarry, carry_of
from osmhedge.calibration.chains.dividends import Search
from osmhedge.calibration.chains.expiry import Expiry
from osmhedge.calibration.chains.screening import in_line, stray_forwards, usable_vols
from osmhedge.calibration.smiles.review import Review
from osmhedge.inputs.assets import Asset, Dividend
from osmhedge.inputs.chains import Chain
from osmhedge.inputs.curves import Curve, Term
from osmhedge.inputs.errors import InputError

_AMERICAN_ROUNDS = 2
"""How many times the premiums for early exercise are taken off under the surface, and it is fitted again."""
_FURTHEST_SPOT = 1.3
"""The largest factor between a stated spot and the one that the quotes imply."""


@dataclass(frozen=True, eq=False)
class Calibrated:
    chain: Chain
    asset: Asset
    carry: ImpliedCarry
    vols: pd.DataFrame
    """`expiry, strike, forward, bid, vol, ask` in vols, indexed as the chain's quotes are."""

    @property
    def quotes(self) -> pd.DataFrame:
        """The rows of `vols` that were not left out."""
        return self.vols[self.chain.quotes.loc[self.vols.index, "reason"] == ""]


def calibrated(
    chain: Chain, rate: Term, known: tuple[Dividend, ...] | None, today: date | None
) -> Calibrated:
    """Calibrate one asset. If its dividends are not `known`, any that the quotes imply are found."""
    curve = Curve.of(rate)
    cash = sum(x.amount or 0.0 for x in known or () if x.ex_date <= chain.quotes["expiry"].max())
    if chain.spot and cash >= chain.spot:
        raise InputError(
            f"{chain.name!r} pays dividends of {cash:g} by its last expiry; expected less than the spot, "
            f"{chain.spot:g}"
        )
    chain = chain.without(stray_forwards(Expiry.all_of(chain), curve), "out of line")
    expiries = Expiry.all_of(chain)
    paired = [x for x in expiries if len(x.pairs)]
    ex_dates: Sequence[float] = ()
    if paired and paired[-1].years > 0:
        search = Search(paired, chain.spot, curve, today)
        observed, ex_dates = search.implied() if known is None else (search.under(known), ())
        carry = carry_of(observed, chain.spot, curve, known or (), ex_dates)
    elif chain.spot is None:
        raise InputError(
            f"{chain.name!r} has no spot, and no call and put that imply it. Add the column `spot`, or "
            "give --spots"
        )
    else:
        carry, paired = ImpliedCarry(chain.spot, 0.0, known or (), None), []
    if chain.spot and abs(math.log(chain.spot / carry.spot)) > math.log(_FURTHEST_SPOT):
        raise InputError(
            f"The quotes of {chain.name!r} disagree with each other, or with the spot, {chain.spot:g}: their "
            f"forwards imply a spot of {carry.spot:.6g}"
        )
    plain = [x.european(carry.forwards(curve)) for x in expiries]
    result = _fitted(chain, carry, plain, rate)
    for _ in range(_AMERICAN_ROUNDS * (chain.style == "american" and result.asset.smile is not None)):
        surface = Review.of(result.asset, rate).fit.surface
        # The surface says nothing of the days before its first expiry, so those keep the tree's premiums.
        plain = [
            by_tree
            if x.years < surface.slices[0].expiry
            else replace(by_tree, rows=as_european_under(x.rows, surface, x.years))
            for x, by_tree in zip(expiries, plain, strict=True)
        ]
        if paired:
            observed = [x.forward(curve) for x in plain if len(x.pairs)]
            carry = carry_of(observed, chain.spot, curve, known or (), ex_dates)
        reasons = result.chain.quotes["reason"]
        screened = chain.without(reasons.index[reasons == "out of line"], "out of line")
        result = _fitted(screened, carry, plain, rate)
    return result


def _fitted(chain: Chain, carry: ImpliedCarry, plain: Sequence[Expiry], rate: Term) -> Calibrated:
    chain, vols = usable_vols(chain, plain, carry.forwards(Curve.of(rate)))
    asset = Asset(
        name=chain.name, spot=carry.spot, dividend=carry.dividend, discrete_dividends=carry.dividends, vol=1.0
    )
    return Calibrated(*in_line(chain, asset, vols, rate), carry, vols)
