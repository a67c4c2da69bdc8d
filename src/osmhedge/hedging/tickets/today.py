"""The book on a ticket's date: each trade's status, and the Greeks of those that stay in the hedge."""

from collections.abc import Collection, Iterator, Sequence

import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts import dates
from osmhedge.hedging.simulation.timeline import DAY
from osmhedge.hedging.weights.solve import cash_units
from osmhedge.inputs.errors import listing
from osmhedge.numerics.quote import Quote
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.stock import Stock


class BookToday:
    def __init__(
        self, pricer: Pricer, t: float, state: Float[Tensor, "1 factor"], exercised: Collection[str]
    ) -> None:
        self.pricer, self.time, self.state = pricer, t, state
        self._quotes: dict[int, Quote] = {}
        rows = []
        for j, (trade, valuation) in enumerate(zip(pricer.book.trades, pricer.valuations, strict=True)):
            status, price, payoff = "exercised" if trade.id in exercised else "matured", 0.0, 0.0
            if trade.id not in exercised and t <= trade.maturity + dates.TOLERANCE:
                own = state[:, list(valuation.terms.factors)]
                quote, exercise = valuation.value(t, own)
                price, payoff = float(quote.price), float(valuation.terms.payoff.quote(own, 0).price)
                goes_on = t < trade.maturity - dates.TOLERANCE or isinstance(valuation, Stock)
                status = "exercise" if exercise else "live" if goes_on else "expires"
                # Whether a sold option is exercised is for its holder to say.
                if goes_on and not (exercise and trade.quantity > 0):
                    self._quotes[j] = quote
            evidence = pricer.evidence[j] if pricer.evidence and j in self._quotes else None
            errors = (evidence.delta_error, evidence.gamma_error) if evidence else (None, None)
            value = trade.quantity * price + 0.0
            rows.append((trade.id, trade.quantity, status, price, value, payoff, j in self._quotes, *errors))
        columns = [
            "id",
            "quantity",
            "status",
            "price",
            "value",
            "payoff",
            "hedged",
            "delta_error",
            "gamma_error",
        ]
        self.table = pd.DataFrame(rows, columns=columns).astype({"delta_error": float, "gamma_error": float})
        self.hedged = tuple(self._quotes)
        """The positions of the trades that stay in the hedge."""

    def need(self, fractions: Sequence[float] | None = None) -> Quote:
        """Minus their value and cash Greeks, with each trade counted at its fraction."""
        units = cash_units(self.state, len(self.pricer.market.assets))
        d = units.shape[1]
        price, delta, gamma = units.new_zeros(1), units.new_zeros(1, d), units.new_zeros(1, d, d)
        for j, quote in self._quotes.items():
            size = -self.pricer.book.trades[j].quantity * (fractions[j] if fractions else 1.0)
            factors = torch.tensor(self.pricer.valuations[j].terms.factors, device=units.device)
            price += size * quote.price
            delta[:, factors] += size * quote.delta
            gamma[:, factors[:, None], factors] += size * quote.gamma
        return Quote(price, delta * units, gamma * units[:, :, None] * units[:, None])

    def value(self, j: int, t: float, states: Float[Tensor, "path factor"]) -> Float[Tensor, " path"]:
        """Of the whole position in one trade."""
        valuation = self.pricer.valuations[j]
        own = states[:, list(valuation.terms.factors)]
        return self.pricer.book.trades[j].quantity * valuation.value(t, own, 0)[0].price

    def outside(self, states: Float[Tensor, "path factor"]) -> dict[int, Tensor]:
        """For each hedged trade, which of `states` lie outside its trained region."""
        valuations = {j: self.pricer.valuations[j] for j in self.hedged}
        return {j: v.outside(self.time, states[:, list(v.terms.factors)]) for j, v in valuations.items()}

    def notes(self) -> Iterator[str]:
        t, due = self.time, self.table[self.table["status"] == "exercise"]
        if ours := due["id"][due["quantity"] > 0].tolist():
            yield f"Exercise {listing(ours)} now. The hedge assumes that you do."
        if theirs := due["id"][due["hedged"]].tolist():
            yield (
                f"The holder should exercise {listing(theirs)} now. Until you name a sold trade as "
                "exercised, it stays in the hedge, with the Greeks of its payoff."
            )
        if paying := due["id"][(due["quantity"] < 0) & ~due["hedged"]].tolist():
            yield f"You pay out on {listing(paying)} now, at maturity."
        later: dict[float, list[str]] = {}
        for j in self.hedged:
            valuation = self.pricer.valuations[j]
            terms = valuation.terms
            for time in (
                () if isinstance(valuation, Stock) else terms.exercise_dates[-1 if terms.american else 0 :]
            ):
                if t + dates.TOLERANCE < time < t + DAY - dates.TOLERANCE:
                    later.setdefault(time, []).append(self.pricer.ids[j])
        for time, ids in sorted(later.items()):
            yield f"{listing(ids)} can be exercised within a day: for advice, ask at {time:.12g} years."
        if strays := [self.pricer.ids[j] for j, outside in self.outside(self.state).items() if outside]:
            yield f"These spots are outside the trained region of {listing(strays)}; train again near them."
