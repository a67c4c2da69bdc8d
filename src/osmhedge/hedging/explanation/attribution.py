"""Each step's PnL, split by the Greeks that the book and its hedge had at the start of the step."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.hedging.simulation.account import Account
from osmhedge.hedging.simulation.hedger import Hedger
from osmhedge.hedging.simulation.open_trades import OpenTrades, States
from osmhedge.hedging.simulation.schedule import Date
from osmhedge.hedging.weights.solve import Situation, cash_units
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.greeks import PathGreeks

Source = tuple[str, str]
"""A kind of PnL, and the risk factor that it belongs to, if any."""
Amounts = Float[Tensor, " path"]


@dataclass(frozen=True)
class _Mark:
    """A position at the start of a step: some trades, or a whole hedged book."""

    greeks: PathGreeks
    """Its value and cash Greeks."""
    funding: Amounts
    """What it earns beyond the rate, for each unit of the borrowing spread."""


class Attribution:
    """Observes a run of `hedger` at its first frequency, and sums each strategy's discounted PnL by source.

    With cash deltas Δ, cash gammas Γ, and returns x of the model's drift m and covariance C over a step:

    - `gamma`, by factor: ½ Γᵢᵢ (xᵢ² - Cᵢᵢ). The second term is the theta that pays for the gamma.
    - `cross_gamma`: Σ Γᵢⱼ (xᵢ xⱼ - Cᵢⱼ) over pairs.
    - `delta`: Σ Δᵢ xᵢ over assets. `vega`: Δᵢ (xᵢ - mᵢ) for a factor that is not traded.
    - `carry`: -Σ Δᵢ mᵢ over assets, and the borrowing spread. That is all that is left of interest and
      dividends once the theta that pays for them is taken off.
    - `exercise`: what an event made of a trade, beyond what its Greeks foretold.

    A drop on an ex-date is no return.
    """

    def __init__(self, hedger: Hedger) -> None:
        self._hedger, self._market = hedger, hedger.pricer.market
        self._model, self._assets = model_of(self._market), len(self._market.assets)
        self._spread = self._market.spread
        self._before: tuple[float, States, Tensor, list[Tensor], dict[int, _Mark], list[_Mark]] | None = None
        self._totals: list[dict[Source, Amounts]] = [{} for _ in hedger.hedges.strategies]
        self._closing: list[tuple[Amounts, Amounts]] = []

    def __call__(
        self, date: Date, states: States, book: OpenTrades, accounts: Mapping[tuple[int, int], Account]
    ) -> None:
        is_open, own = book.open[0].clone(), [accounts[s, 0] for s in range(len(self._totals))]
        trades = {j: self._trade(j, date.time, states, book) for j, mask in enumerate(is_open) if mask.any()}
        if self._before is not None:
            self._attribute(date.time, states, book, trades)
        quotes, hedged = self._hedger.hedges.options.greeks(date.time, states), []
        whole = self._total(list(trades.values()), states)
        for strategy, account in zip(self._hedger.hedges.strategies, own, strict=True):
            now = Situation(date.time, states, whole.greeks, strategy.own(quotes))
            options = strategy.solve.exposure(account.options.to(states), now)
            shares = torch.nn.functional.pad(account.shares, (0, states.shape[1] - self._assets)) * states
            hedge = PathGreeks(
                options.price + shares.sum(1) + account.bank, options.delta + shares, options.gamma
            )
            funding = whole.funding + account.bank.clamp(max=0)
            hedged.append(_Mark(whole.greeks + hedge, funding))
        self._before = date.time, states, is_open, [own.clone() for own in book.status], trades, hedged
        discount = self._model.discount(0.0, date.time)
        self._closing = [
            (discount * m.greeks.price, a.costs.clone()) for m, a in zip(hedged, own, strict=True)
        ]

    def totals(self) -> list[dict[Source, Amounts]]:
        """For each strategy, amounts that add up to its PnL so far. The last is the `remainder`."""
        found = []
        for totals, (pnl, costs) in zip(self._totals, self._closing, strict=True):
            known = totals | {("costs", ""): -costs}
            found.append(known | {("remainder", ""): pnl - sum(known.values())})
        return found

    def _attribute(self, t: float, states: States, book: OpenTrades, now: Mapping[int, _Mark]) -> None:
        assert self._before is not None
        before, start, was_open, statuses, trades, hedged = self._before
        dt, discount = t - before, self._model.discount(0.0, t)
        units = cash_units(start, self._assets)
        root = self._model.diffusion(before, start) / units[:, :, None]
        move, drift = (
            (states - self._model.carry.dropped(t, start)) / units,
            self._model.drift(before, start) / units * dt,
        )
        surprise = move[:, :, None] * move[:, None] - root @ root.mT * dt

        def sources(mark: _Mark) -> dict[Source, Amounts]:
            earned, delta = mark.greeks.gamma * surprise / 2, mark.greeks.delta
            own = earned.diagonal(dim1=1, dim2=2)
            parts = {("gamma", name): own[:, i] for i, name in enumerate(self._market.factors)}
            parts["cross_gamma", ""] = earned.sum((1, 2)) - own.sum(1)
            parts["delta", ""] = (delta * move)[:, : self._assets].sum(1)
            for i, name in list(enumerate(self._market.factors))[self._assets :]:
                parts["vega", name] = (delta * (move - drift))[:, i]
            parts["carry", ""] = mark.funding * self._spread.integral(before, t) - (delta * drift)[
                :, : self._assets
            ].sum(1)
            return parts

        exercise = states.new_zeros(len(states))
        for j, paid in book.flows.items():
            if j in trades and not self._hedger.pricer.valuations[j].terms.product.shares:
                is_changed = (was_open[j] & ~book.open[0, j]) | (paid != 0) | (statuses[j] != book.status[j])
                foretold = trades[j].greeks.price / self._model.discount(before, t) + sum(
                    sources(trades[j]).values()
                )
                exercise += is_changed * (paid + (now[j].greeks.price if j in now else 0.0) - foretold)
        for totals, mark in zip(self._totals, hedged, strict=True):
            for source, amount in (sources(mark) | {("exercise", ""): exercise}).items():
                totals[source] = totals.get(source, 0) + discount * amount

    def _trade(self, j: int, t: float, states: States, book: OpenTrades) -> _Mark:
        """One trade, on all the market's factors."""
        valuation = self._hedger.pricer.valuations[j]
        factors = torch.tensor(valuation.terms.factors, device=states.device)
        greeks = valuation.held(t, states[:, factors], book.status[j])
        units = cash_units(states, self._assets)[:, factors]
        size = self._hedger.pricer.book.trades[j].quantity * book.open[0, j].to(states)
        price, delta, gamma = size * greeks.price, *self._zero_greeks(states)
        delta[:, factors] = size[:, None] * greeks.delta * units
        gamma[:, factors[:, None], factors] = (
            size[:, None, None] * greeks.gamma * units[:, :, None] * units[:, None]
        )
        # The trade's price already pays for what its own hedge would borrow.
        funding = (price - delta[:, : self._assets].sum(1)).relu()
        return _Mark(PathGreeks(price, delta, gamma), funding)

    def _total(self, marks: list[_Mark], states: States) -> _Mark:
        nothing = states.new_zeros(len(states))
        greeks = sum((mark.greeks for mark in marks), PathGreeks(nothing, *self._zero_greeks(states)))
        return _Mark(greeks, sum((mark.funding for mark in marks), nothing))

    @staticmethod
    def _zero_greeks(states: States) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(states), states.new_zeros(*states.shape, states.shape[1])
