"""The book on a ticket's date: each trade's status, and the Greeks of those that stay in the hedge."""

import math
from collections.abc import Collection, Iterator, Sequence
from datetime import timedelta

import pandas as pd
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.events import Party
from osmhedge.contracts.product import statuses_like
from osmhedge.contracts.terms import Terms
from osmhedge.hedging.simulation.timeline import DAY
from osmhedge.hedging.tickets.past import Past
from osmhedge.hedging.weights.solve import in_cash, widened
from osmhedge.inputs import dates
from osmhedge.inputs.errors import listing
from osmhedge.inputs.wording import shown
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.pricer import Pricer


class BookToday:
    def __init__(
        self,
        pricer: Pricer,
        t: float,
        state: Float[Tensor, "1 factor"],
        exercised: Collection[str],
        past: Past,
    ) -> None:
        self.pricer, self.time, self.state = pricer, t, state
        self._greeks: dict[int, PathGreeks] = {}
        """The Greeks of one unit of each trade that stays in the hedge."""
        self.status = {j: valuation.terms.status for j, valuation in enumerate(pricer.valuations)}
        """Each trade's position among its product's statuses, after today's event."""
        self._before_drop: list[int] = []
        self._callable: list[int] = []
        rows = [self._row(j, exercised, past) for j in range(len(pricer.ids))]
        self.table = pd.DataFrame(rows).astype({"delta_error": float, "gamma_error": float})
        """The table that `Ticket.trades` describes."""
        self.hedged = tuple(self._greeks)
        """The positions of the trades that stay in the hedge."""

    def _row(self, j: int, exercised: Collection[str], past: Past) -> dict[str, object]:
        trade, valuation = self.pricer.book.trades[j], self.pricer.valuations[j]
        status = "exercised" if trade.id in exercised else "ended" if j in past.ended else "matured"
        price, payoff = 0.0, 0.0
        if status == "matured" and self.time <= trade.maturity + dates.TOLERANCE:
            state = self.state[:, list(valuation.terms.factors)]
            (status, price), payoff = self._decide(j, state), float(valuation.at_maturity(state))
        price += sum(payment.value for payment in past.unpaid.get(j, ()))
        is_hedged = j in self._greeks
        evidence = self.pricer.evidence[j] if self.pricer.evidence and is_hedged else None
        memory = valuation.terms.product.statuses()[self.status[j]] if is_hedged else {}
        return {
            "id": trade.id,
            "quantity": trade.quantity,
            "status": status,
            "price": price,
            "value": trade.quantity * price + 0.0,
            "payoff": payoff,
            "hedged": is_hedged,
            "delta_error": evidence and evidence.delta_error,
            "gamma_error": evidence and evidence.gamma_error,
            "memory": ", ".join(f"{name}={shown(value)}" for name, value in memory.items()),
        }

    def _decide(self, j: int, state: Tensor) -> tuple[str, float]:
        """A trade's status in words, and its price. If it stays in the hedge, its Greeks are recorded."""
        trade, valuation, t = self.pricer.book.trades[j], self.pricer.valuations[j], self.time
        terms, (greeks, ends) = valuation.terms, valuation.value(t, state)
        if t >= terms.maturity - dates.TOLERANCE and not terms.product.shares:
            paying = "exercise" if trade.kind is None else "ends"
            return paying if ends else "expires", float(greeks.price)
        if not ends and (eve := self._last_chance(terms)) is not None and valuation.value(eve, state, 0)[1]:
            t, (greeks, ends) = eve, valuation.value(eve, state)
            self._before_drop.append(j)
        if not terms.has_event(t) or terms.product.shares:
            self._greeks[j] = greeks
            return "live", float(greeks.price)
        outcome = terms.product.outcome(t, state, status := statuses_like(state, terms.status))
        self.status[j] = int(outcome.following(status))
        if not ends:
            self._greeks[j] = valuation.in_status(self.status[j]).continuation(t, state)
            return "live", float(greeks.price)
        if outcome.choice is None or (outcome.ends is not None and outcome.ends):
            return "ends", float(greeks.price)
        if outcome.choice.party is Party.ISSUER:
            self._callable.append(j)
        # If the choice is the other side's, the trade stays in the hedge until it is named as exercised.
        if outcome.choice.party * trade.quantity <= 0:
            self._greeks[j] = greeks
        return "exercise", float(greeks.price)

    def _last_chance(self, terms: Terms) -> float | None:
        """The eve of an ex-date, if this is an American's last trading day before it."""
        today, days = self.pricer.market.valuation_date, 1
        if today is not None:
            days = {4: 3, 5: 2}.get((today + timedelta(math.floor(self.time / DAY + 1e-6))).weekday(), 1)
        coming = dates.within(terms.ex_dates, self.time + dates.EVE, self.time + days * DAY)
        return coming[0] - dates.EVE if terms.american and coming else None

    def held(self, j: int) -> PathGreeks:
        """The Greeks of the position in a trade that stays in the hedge, without what it pays today."""
        return self._greeks[j].scaled(self.pricer.book.trades[j].quantity)

    def need(self, fractions: Sequence[float] | None = None) -> PathGreeks:
        """Minus the value and cash Greeks of the hedged trades, with each counted at its fraction."""
        total = PathGreeks.zeros(self.state, 2)
        for j, greeks in self._greeks.items():
            size = -self.pricer.book.trades[j].quantity * (fractions[j] if fractions else 1.0)
            total += widened(greeks.scaled(size), self.pricer.valuations[j].terms.factors, self.state)
        return in_cash(total, self.state, len(self.pricer.market.assets))

    def value(self, j: int, t: float, states: Float[Tensor, "path factor"]) -> Float[Tensor, " path"]:
        """The value of the whole position in one trade."""
        valuation = self.pricer.valuations[j]
        greeks, _ = valuation.value(t, states[:, list(valuation.terms.factors)], 0)
        return self.pricer.book.trades[j].quantity * greeks.price

    def outside(self, states: Float[Tensor, "path factor"]) -> dict[int, Tensor]:
        """For each hedged trade, which of `states` lie outside its trained region."""
        valuations = {j: self.pricer.valuations[j] for j in self.hedged}
        return {j: v.outside(self.time, states[:, list(v.terms.factors)]) for j, v in valuations.items()}

    def notes(self) -> Iterator[str]:
        t, due = self.time, self.table[self.table["status"] == "exercise"].drop(self._callable)
        if calls := [self.pricer.ids[j] for j in self._callable if j not in self._greeks]:
            yield f"Call {listing(calls)} now, as its issuer. The hedge assumes that you do."
        if calls := [self.pricer.ids[j] for j in self._callable if j in self._greeks]:
            yield f"The issuer should call {listing(calls)} now. Once it has, name the trade as exercised."
        maturities = pd.Series([trade.maturity for trade in self.pricer.book.trades])[due.index]
        is_early = t < maturities - dates.TOLERANCE
        if ours := due["id"][~due["hedged"] & ((due["quantity"] > 0) | is_early)].tolist():
            yield f"Exercise {listing(ours)} now. The hedge assumes that you do."
        if theirs := due["id"][due["hedged"]].tolist():
            yield (
                f"The holder should exercise {listing(theirs)} now. Until you name a sold trade as "
                "exercised, it stays in the hedge, with the Greeks of its payoff."
            )
        if paying := due["id"][~due["hedged"] & (due["quantity"] < 0) & ~is_early].tolist():
            yield f"You pay out on {listing(paying)} now, at maturity."
        if ending := self.table["id"][self.table["status"] == "ends"].tolist():
            yield f"The terms of {listing(ending)} end it now."
        if last := [self.pricer.ids[j] for j in self._before_drop]:
            yield f"Today is the last day to exercise {listing(last)} before a dividend, and that pays."
        later: dict[float, list[str]] = {}
        for j in self.hedged:
            terms = self.pricer.valuations[j].terms
            is_option = self.pricer.book.trades[j].kind is None and not terms.product.shares
            for time in terms.events[-1 if terms.american else 0 :] if is_option else ():
                if t + dates.TOLERANCE < time < t + DAY - dates.TOLERANCE:
                    later.setdefault(time, []).append(self.pricer.ids[j])
        for time, ids in sorted(later.items()):
            yield f"{listing(ids)} can be exercised within a day: for advice, ask at {time:.12g} years."
        if strays := [self.pricer.ids[j] for j, outside in self.outside(self.state).items() if outside]:
            yield f"These spots are outside the trained region of {listing(strays)}; train again near them."
