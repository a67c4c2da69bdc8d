"""A ticket's vegas, before and after its orders."""

import pandas as pd

from osmhedge.hedging.tickets.today import BookToday
from osmhedge.hedging.weights.solve import Holdings, Situation
from osmhedge.risks.estimates import Estimate
from osmhedge.risks.integrals import Integrals
from osmhedge.risks.option_vegas import OptionVegas
from osmhedge.risks.shifts import VOLS

_SHARE_OF_PATHS = 0.25
"""A ticket's vegas are simulated on this share of the paths that a run's sensitivities take."""


def book_vegas(today: BookToday) -> Estimate:
    """The vega by asset of the trades that go on. It is NaN if one was trained with a user's driver."""
    pricer, integrals = today.pricer, Integrals(today.pricer, by_tenor=False, share=_SHARE_OF_PATHS)
    value, variance = today.state.new_zeros(2, len(pricer.market.assets))
    for j in today.hedged:
        valuation, quantity = pricer.valuations[j].in_status(today.status[j]), pricer.book.trades[j].quantity
        if today.table["status"][j] == "live" and not valuation.terms.product.shares:
            risks = integrals.risks(j, valuation, today.time, today.state).by_asset
            assets = [i for i in valuation.terms.factors if i < len(value)]
            value[assets] += quantity * risks.value[VOLS]
            variance[assets] += (quantity * risks.error[VOLS]) ** 2
    return Estimate(value, variance.sqrt())


def vega_table(
    names: tuple[str, ...],
    book: Estimate,
    options: OptionVegas,
    now: Situation,
    before: Holdings,
    after: Holdings,
) -> pd.DataFrame:
    columns = {"book": book.value, "book_se": book.error}
    for name, hedge in {"before": before, "after": after}.items():
        columns[name] = book.value + options.of_holdings(now.time, now.states, now.options, hedge.options)[0]
    return pd.DataFrame({"asset": names} | {name: (x + 0.0).tolist() for name, x in columns.items()})
