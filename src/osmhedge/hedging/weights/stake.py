"""The amount of money against which a book's risk aversion is measured."""

from itertools import groupby

import torch

from osmhedge.markets.catalogue import model_of
from osmhedge.numerics import seeds
from osmhedge.pricing.pricer import Pricer

_PATHS = 4096


def stake(pricer: Pricer) -> float:
    """The standard deviation of the book's payoffs at maturity, after the best fixed holding of shares.

    For one option at the money it is about 3/4 of the premium. Unlike the premium, it leaves out intrinsic
    value, and lets trades offset and diversify each other.
    """
    model, stream = model_of(pricer.market), seeds.stream("stake")
    states, before = model.start.repeat(_PATHS, 1), 0.0
    total = states.new_zeros(_PATHS)
    trades = sorted(zip(pricer.book.trades, pricer.valuations, strict=True), key=lambda t: t[0].maturity)
    for maturity, group in groupby(trades, key=lambda t: t[0].maturity):
        shock = torch.randn(_PATHS, model.shocks(before, maturity), generator=stream)
        states, before = model.step(states, before, maturity, shock.to(states)), maturity
        for trade, valuation in group:
            trade_states = states[:, list(valuation.terms.factors)]
            paid = trade.quantity * valuation.at_maturity(trade_states)
            spots = trade_states[:, : valuation.terms.product.size]
            linear = torch.nn.functional.pad(spots / spots.mean(0), (0, 1), value=1.0)
            total += paid - linear @ torch.linalg.lstsq(linear, paid[:, None], driver="gelsd").solution[:, 0]
    return float(total.std())
