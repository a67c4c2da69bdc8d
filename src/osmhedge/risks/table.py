"""Every trade's sensitivities today, as the table of `sensitivities.csv`."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations

import pandas as pd
import torch
from torch import Tensor

from osmhedge.contracts.terms import factors_of
from osmhedge.inputs import dates
from osmhedge.pricing.pricer import Pricer
from osmhedge.risks.estimates import Estimate
from osmhedge.risks.integrals import Integrals
from osmhedge.risks.shifts import DIVIDENDS, VOLS
from osmhedge.risks.theta import theta_of
from osmhedge.runtime.jobs import Mapper, serial

COLUMNS = ("id", "risk", "asset", "other", "tenor", "value", "value_se")
_MOST_JOBS = 8

Row = tuple[object, ...]
"""The COLUMNS after the id."""


def sensitivities(pricer: Pricer, mapper: Mapper = serial) -> pd.DataFrame:
    """Plain derivatives of each trade's price per unit, as `id, risk, asset, other, tenor, value, value_se`.

    `risk` is vega, correlation, rho, dividend or theta. A tenor is in years, and NaN for a parallel shift.
    """
    count = len(pricer.ids)
    jobs = (
        [range(n, count, _MOST_JOBS) for n in range(min(count, _MOST_JOBS))]
        if mapper is not serial
        else [range(count)]
    )
    rows_of = {j: rows for part in mapper(partial(_of_trades, pricer), jobs) for j, rows in part.items()}
    return pd.DataFrame(
        [(name, *row) for j, name in enumerate(pricer.ids) for row in rows_of[j]], columns=COLUMNS
    )


def _of_trades(pricer: Pricer, trades: Sequence[int]) -> dict[int, list[Row]]:
    integrals = Integrals(pricer)
    state = torch.tensor([pricer.market.levels], dtype=torch.float64, device=pricer.device)
    return {j: list(_rows(pricer, integrals, j, state)) for j in trades}


def _rows(pricer: Pricer, integrals: Integrals, j: int, state: Tensor) -> Iterator[Row]:
    valuation, market, trade = pricer.valuations[j], pricer.market, pricer.book.trades[j]
    place = {factor: n for n, factor in enumerate(valuation.terms.factors)}
    assets, names = sorted(trade.assets(market)), market.factors
    if valuation.terms.product.shares:
        yield from ((risk, names[assets[0]], "", math.nan, 0.0, 0.0) for risk in ("vega", "dividend"))
        yield from ((risk, "", "", math.nan, 0.0, 0.0) for risk in ("rho", "theta"))
        return
    risks = integrals.risks(j, valuation, 0.0, state)
    listed = partial(_listed, share=_share_of_the_networks(pricer, j))
    by_asset, correlations = listed(risks.by_asset), listed(risks.correlations)
    for i in assets:
        yield "vega", names[i], "", math.nan, *by_asset[VOLS][place[i]]
        for n, tenors in enumerate(risks.shifts.buckets[place[i]], VOLS + 1):
            yield "vega", names[i], "", tenors[-1], *by_asset[n][place[i]]
            if tenors[-1] >= trade.maturity - dates.TOLERANCE:
                break
    for a, b in combinations(sorted(factors_of(market, assets)), 2):
        yield "correlation", names[a], names[b], math.nan, *correlations[place[a]][place[b]]
    yield "rho", "", "", math.nan, *listed(risks.rho)
    yield from (("dividend", names[i], "", math.nan, *by_asset[DIVIDENDS][place[i]]) for i in assets)
    theta = (
        (math.nan, math.nan)
        if risks.rho.value.isnan()
        else theta_of(pricer, j, integrals.shifts(valuation).model, state)
    )
    yield "theta", "", "", math.nan, *theta


def _share_of_the_networks(pricer: Pricer, j: int) -> float:
    """The relative error that a trade's networks add to a sensitivity. A bar is two such errors.

    A mean along paths smooths gamma's error to about that in delta. Today's network alone has no such mean.
    """
    if not pricer.evidence or not (evidence := pricer.evidence[j]).fits:
        return 0.0
    return ((evidence.delta_error if len(evidence.fits) > 1 else evidence.gamma_error) or 0.0) / 2


def _listed(estimate: Estimate, share: float) -> list:
    """Each value with its error, to which the networks add this `share` of the value."""
    return (torch.stack([estimate.value, estimate.error.hypot(share * estimate.value)], -1) + 0.0).tolist()
