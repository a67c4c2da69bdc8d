"""Each step's PnL, split by the Greeks that the book and its hedge had at the start of the step."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from osmhedge.hedging.simulation.account import Account, Amounts
from osmhedge.hedging.simulation.hedger import Hedger
from osmhedge.hedging.simulation.open_trades import OpenTrades, States
from osmhedge.hedging.simulation.schedule import Date
from osmhedge.hedging.weights.solve import Situation, cash_units, in_cash, widened
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.greeks import PathGreeks

Source = tuple[str, str]
"""A kind of PnL, and the risk factor that it belongs to, if any."""


@dataclass(frozen=True)
class _Mark:
    """A position at the start of a step: some trades, or a whole hedged book."""

    greeks: PathGreeks
    """Its value and cash Greeks."""
    funding: Amounts
    """The amount on which it earns the borrowing spread beyond what its price allows for."""


class Attribution:
    """Observes a run of `hedger` at its first frequency, and sums each strategy's discounted PnL by source.

    With cash deltas Δ, cash gammas Γ, and returns x of the model's drift m and covariance C over a step:

    - `gamma`, by factor: ½ Γᵢᵢ (xᵢ² - Cᵢᵢ). The second term is the theta that pays for the gamma.
    - `cross_gamma`: Σ Γᵢⱼ (xᵢ xⱼ - Cᵢⱼ) over pairs.
    - `delta`: Σ Δᵢ xᵢ over assets. `vega`: Δᵢ (xᵢ - mᵢ) for a factor that is not traded.
    - `carry`: -Σ Δᵢ mᵢ over assets, and the borrowing spread. That is all that is left of interest and
      dividends once the theta that pays for them is taken off.
    - `exercise`: what a trade gained at an event, payments included, beyond what its Greeks foretold.

    The drop of a spot on an ex-date does not count as a return.
    """

    def __init__(self, hedger: Hedger) -> None:
        self._hedger, self._market = hedger, hedger.pricer.market
        self._model, self._assets = model_of(self._market), len(self._market.assets)
        self._before: tuple[float, States, Tensor, list[Tensor], dict[int, _Mark], list[_Mark]] | None = None
        self._totals: list[dict[Source, Amounts]] = [{} for _ in hedger.hedges.strategies]
        self._closing: list[tuple[Amounts, Amounts]] = []
        """Each strategy's discounted PnL and costs so far."""

    def __call__(
        self, date: Date, states: States, book: OpenTrades, accounts: Mapping[tuple[int, int], Account]
    ) -> None:
        t, hedges, is_open = date.time, self._hedger.hedges, book.open[0].clone()
        trades = {j: self._trade(j, t, states, book) for j, mask in enumerate(is_open) if mask.any()}
        if self._before is not None:
            self._attribute(t, states, book, trades)
        whole = sum((mark.greeks for mark in trades.values()), PathGreeks.zeros(states, 2))
        funding = sum(mark.funding for mark in trades.values())
        now, hedged, self._closing = Situation(t, states, whole, hedges.options.greeks(t, states)), [], []
        for s, strategy in enumerate(hedges.strategies):
            account, solve = accounts[s, 0], strategy.solve
            options = solve.exposure(account.options.to(states), now.part(columns=solve.columns))
            shares = torch.nn.functional.pad(account.shares, (0, states.shape[1] - self._assets)) * states
            value = options.price + shares.sum(1) + account.bank
            greeks = whole + PathGreeks(value, options.delta + shares, options.gamma)
            hedged.append(_Mark(greeks, funding + account.bank.clamp(max=0)))
            self._closing.append((self._model.discount(0.0, t) * greeks.price, account.costs.clone()))
        self._before = t, states, is_open, [status.clone() for status in book.status], trades, hedged

    def totals(self) -> list[dict[Source, Amounts]]:
        """For each strategy, amounts that add up to its PnL so far. The last is the `remainder`."""
        strategies = []
        for totals, (pnl, costs) in zip(self._totals, self._closing, strict=True):
            known = totals | {("costs", ""): -costs}
            strategies.append(known | {("remainder", ""): pnl - sum(known.values())})
        return strategies

    def _attribute(self, t: float, states: States, book: OpenTrades, now: Mapping[int, _Mark]) -> None:
        assert self._before is not None
        before, start, was_open, statuses, trades, hedged = self._before
        dt, discount = t - before, self._model.discount(0.0, t)
        units = cash_units(start, self._assets)
        root = self._model.diffusion(before, start) / units[:, :, None]
        move = (states - self._model.carry.dropped(t, start)) / units
        drift = self._model.drift(before, start) / units * dt
        spread = self._market.spread.integral(before, t)
        surprise = move[:, :, None] * move[:, None] - root @ root.mT * dt

        def sources(mark: _Mark) -> dict[Source, Amounts]:
            earned, delta = mark.greeks.gamma * surprise / 2, mark.greeks.delta
            diagonal = earned.diagonal(dim1=1, dim2=2)
            parts = {("gamma", name): diagonal[:, i] for i, name in enumerate(self._market.factors)}
            parts["cross_gamma", ""] = earned.sum((1, 2)) - diagonal.sum(1)
            parts["delta", ""] = (delta * move)[:, : self._assets].sum(1)
            for i, name in list(enumerate(self._market.factors))[self._assets :]:
                parts["vega", name] = (delta * (move - drift))[:, i]
            parts["carry", ""] = mark.funding * spread - (delta * drift)[:, : self._assets].sum(1)
            return parts

        exercise = states.new_zeros(len(states))
        for j, paid in book.flows.items():
            if j in trades and not self._hedger.pricer.valuations[j].terms.product.shares:
                is_changed = (was_open[j] & ~book.open[0, j]) | (paid != 0) | (statuses[j] != book.status[j])
                grown = trades[j].greeks.price / self._model.discount(before, t)
                foretold = grown + sum(sources(trades[j]).values())
                exercise += is_changed * (paid + (now[j].greeks.price if j in now else 0.0) - foretold)
        for totals, mark in zip(self._totals, hedged, strict=True):
            for source, amount in (sources(mark) | {("exercise", ""): exercise}).items():
                totals[source] = totals.get(source, 0) + discount * amount

    def _trade(self, j: int, t: float, states: States, book: OpenTrades) -> _Mark:
        """The position in one trade, on the paths where it is open."""
        valuation = self._hedger.pricer.valuations[j]
        factors, size = valuation.terms.factors, self._hedger.pricer.book.trades[j].quantity
        greeks = valuation.held(t, states[:, list(factors)], book.status[j])
        greeks = greeks.scaled(size * book.open[0, j].to(states))
        greeks = in_cash(widened(greeks, factors, states), states, self._assets)
        # The trade's price already pays for what its own hedge would borrow.
        return _Mark(greeks, (greeks.price - greeks.delta[:, : self._assets].sum(1)).relu())
