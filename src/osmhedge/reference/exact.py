"""Pricers without networks, for trades that have a closed form or reduce exactly to one asset."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from osmhedge.contracts.payoffs import Corridor, Geometric, Option
from osmhedge.contracts.terms import Terms, terms_of
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.errors import InputError, listing
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.inputs.trade import STOCK
from osmhedge.markets.black_scholes import BlackScholes
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.stock import Stock
from osmhedge.pricing.valuation import Valuation
from osmhedge.reference.bermudan_put import BermudanPut


@dataclass(frozen=True)
class Flat:
    """The parameters of a Black-Scholes market that does not change with time."""

    rate: float
    vols: Tensor
    dividends: Tensor

    @classmethod
    def of(cls, market: Market) -> "Flat":
        assert not market.changes_with_time
        model = BlackScholes(market)
        return cls(model.carry.rate.at(0), model.variances.forwards[0].sqrt(), model.carry.yields.forwards[0])


class GeometricOption(Valuation):
    """A call or a put on G = Π S^w, which is log-normal. A vanilla is the case of one asset."""

    def __init__(self, terms: Terms, market: Market, is_bought: bool = False) -> None:
        super().__init__(terms)
        assert isinstance(terms.payoff, Option)
        self._is_call, self._strike = terms.payoff.sign > 0, terms.payoff.strike
        self._weights = torch.tensor(terms.payoff.weights, dtype=torch.float64)
        scale = terms.payoff.scale if isinstance(terms.payoff, Geometric) else 1.0
        self._log_strike = math.log(self._strike / scale)
        model = Flat.of(market)
        # The hedge of a sold call or a bought put always borrows, and the others always lend.
        borrows = self._is_call != is_bought
        rate = model.rate + borrows * market.spread.at(0)
        vol = _basket_vol(terms, market)
        dividend = rate - vol**2 / 2 - float(self._weights @ (rate - model.dividends - model.vols**2 / 2))
        start = float(self._weights @ self._weights.new_tensor(market.levels).log()) - self._log_strike
        # With G as the numeraire a call is a put on strike / G, with the rate and the dividend exchanged.
        rates, start = ((dividend, rate), -start) if self._is_call else ((rate, dividend), start)
        self._put = BermudanPut(vol, *rates, terms.events, start)

    def continuation(self, t: float, states: Tensor, order: int = 2) -> PathGreeks:
        weights = self._weights.to(states)
        x = states.log() @ weights - self._log_strike
        if self._is_call:
            value, slope, bend = self._put.continuation(t, -x) * (self._strike * x.exp())
            slope, bend = value - slope, value - 2 * slope + bend
        else:
            value, slope, bend = self._put.continuation(t, x) * self._strike
        return lifted(value, slope, bend, weights, states, order)


class Digital(Valuation):
    """A European corridor on one asset."""

    def __init__(self, terms: Terms, market: Market) -> None:
        super().__init__(terms)
        model = Flat.of(market)
        self._rate, self._vol = model.rate, float(model.vols)
        self._trend = model.rate - float(model.dividends) - self._vol**2 / 2

    def continuation(self, t: float, states: Tensor, order: int = 2) -> PathGreeks:
        corridor, left = self.terms.payoff, self.terms.maturity - t
        assert isinstance(corridor, Corridor)
        deviation = self._vol * math.sqrt(left)
        derivatives = states.new_zeros(3, len(states))
        if not corridor.lower:
            derivatives[0] += 1
        for sign, bound in ((1, corridor.lower), (-1, corridor.upper)):
            if bound:
                d = ((states[:, 0] / bound).log() + self._trend * left) / deviation
                density = (-d.square() / 2).exp() / (deviation * math.sqrt(2 * math.pi))
                derivatives += sign * torch.stack([torch.special.ndtr(d), density, -d * density / deviation])
        value, slope, bend = derivatives * math.exp(-self._rate * left)
        return lifted(value, slope, bend, states.new_ones(1), states, order)


class Formula(Valuation):
    """A European on up to two factors: an exchange option, or a vanilla as the hedge options are valued."""

    def __init__(self, terms: Terms, market: Market) -> None:
        super().__init__(terms)
        payoff = terms.payoff
        assert isinstance(payoff, Option)
        ratio = -payoff.weights[1] / payoff.weights[0] if payoff.size == 2 else payoff.strike
        option = Instrument.model_construct(
            type="call" if payoff.sign * payoff.weights[0] > 0 else "put",
            asset=market.names[0],
            other=market.names[1] if payoff.size == 2 else None,
            strike=ratio,
            maturity=terms.maturity,
        )
        options = model_of(market).options([option])
        assert options is not None
        self._units, self._options = abs(payoff.weights[0]), options

    def continuation(self, t: float, states: Tensor, order: int = 2) -> PathGreeks:
        quotes = self._options.greeks(t, states)
        if states.shape[1] == 1:
            gamma = (quotes.gamma / states**2)[:, None]
            return PathGreeks(quotes.price[:, 0], quotes.delta / states, gamma).up_to(order)
        spots = torch.ones_like(states)
        spots[:, : self.terms.payoff.size] = states[:, : self.terms.payoff.size]
        delta = torch.cat([quotes.delta, quotes.second_delta], 1) / spots
        first, cross, other = quotes.second_order()
        gamma = torch.cat([first, cross, cross, other], 1).view(-1, 2, 2) / (
            spots[:, :, None] * spots[:, None]
        )
        return PathGreeks(quotes.price[:, 0], delta, gamma).up_to(order).scaled(self._units)


def has_exact(trade: Trade, market: Market) -> bool:
    """Whether `exact_valuation` can value this trade."""
    return trade.payoff == STOCK or _kind(trade, market) is not None


def exact_valuation(trade: Trade, market: Market, steps: int = 100) -> Valuation:
    """`steps` sets an American's exercise dates, so its value is a little below the continuous contract's."""
    if trade.payoff == STOCK:
        return Stock(terms_of(trade, market, steps))
    kind = _kind(trade, market)
    if kind is None:
        raise _no_solution([trade.id])
    terms = terms_of(trade, market, steps)
    its_market = own_market(market, terms.factors)
    return (
        GeometricOption(terms, its_market, trade.quantity > 0)
        if kind is GeometricOption
        else kind(terms, its_market)
    )


def exact_pricer(book: Book, market: Market, steps: int = 100) -> Pricer:
    if unsolved := [trade.id for trade in book.trades if not has_exact(trade, market)]:
        raise _no_solution(unsolved)
    return Pricer(book, market, [exact_valuation(trade, market, steps) for trade in book.trades])


def _kind(trade: Trade, market: Market) -> type[GeometricOption | Digital | Formula] | None:
    if type(trade) is not Trade or trade.payoff not in ("vanilla", "geometric", "arithmetic", "corridor"):
        return None
    terms = terms_of(trade, market, steps=2)
    european, linear = len(terms.events) == 1, not market.has_spread
    its_market = own_market(market, terms.factors)
    if type(model_of(its_market)) is not BlackScholes or its_market.changes_with_time:
        has_formula = trade.payoff == "vanilla" and model_of(its_market).options([]) is not None
        return Formula if has_formula and european and linear else None
    if trade.payoff == "arithmetic":
        is_exchange = trade.strike == 0 and terms.payoff.size == 2 and math.prod(trade.weights or ()) < 0
        return Formula if is_exchange and european and linear else None
    if trade.payoff == "corridor":
        return Digital if terms.payoff.size == 1 and european and linear else None
    return (
        GeometricOption
        if (linear or trade.payoff == "vanilla") and _basket_vol(terms, its_market) > 1e-6
        else None
    )


def _basket_vol(terms: Terms, market: Market) -> float:
    assert isinstance(terms.payoff, Option)
    weights = torch.tensor(terms.payoff.weights, dtype=torch.float64)
    return float((weights @ BlackScholes(market).covariance(0.0, 1.0) @ weights).clamp(min=0).sqrt())


def lifted(
    value: Tensor, slope: Tensor, bend: Tensor, weights: Tensor, spots: Tensor, order: int
) -> PathGreeks:
    """Turn derivatives in Σ w log S into derivatives in the spots."""
    if order == 0:
        return PathGreeks.of(value)
    direction = weights / spots
    delta = slope[:, None] * direction
    if order == 1:
        return PathGreeks.of(value, delta)
    gamma = (bend[:, None] * direction)[:, :, None] * direction[:, None, :]
    gamma.diagonal(dim1=1, dim2=2).sub_(delta / spots)
    return PathGreeks(value, delta, gamma)


def _no_solution(ids: list[str]) -> InputError:
    return InputError(
        f"There is no exact solution for {listing(ids)}. Under Black-Scholes there is one for vanillas, "
        "geometric baskets, and European exchange options and one-asset corridors (with a borrow_rate, "
        "for vanillas only); under Heston, or with curves or discrete dividends, for European vanillas."
    )
