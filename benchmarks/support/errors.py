"""A valuation's errors against a reference, along paths."""

import numpy as np
import torch

from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream

WEEK = 7 / 365


def times_of(trade, count):
    """Spread over the life, each a week or more before the next observation; and one just a week before."""
    observations = np.array(getattr(trade, "observation_times", [trade.maturity]))
    spread = trade.maturity * (np.arange(count) + 0.37) / count
    return sorted(
        {0.0, *(min(t, observations[observations > t][0] - WEEK) for t in spread), observations[0] - WEEK}
    )


def errors_by_status(valuation, truths, market, times, paths, statuses=None):
    """The relative L2 errors along paths, in the worst status. Two `truths` cancel their noise."""
    product, found = valuation.terms.product, []
    walk = model_of(market).simulate(times, paths, stream("errors"))
    for status in statuses or product.possible(0.0):
        sums = np.zeros((2, 3))
        for t, states in zip(times, walk, strict=True):
            if (barrier := product.barrier) and barrier.threatens(status) and barrier.wait(t) is not None:
                states = states[~barrier.is_reached(states)]
            states = states[: 1 if t == 0 else None]
            if len(states := states[~truths[0].outside(t, states)]):
                ours, *exact = (x.in_status(status).continuation(t, states) for x in (valuation, *truths))
                for n, name in enumerate(("price", "delta", "gamma")):
                    x, a, b = (getattr(greeks, name) for greeks in (ours, exact[0], exact[-1]))
                    sums[:, n] += [float(((x - a) * (x - b)).sum()), float((a * b).sum())]
        found.append(np.sqrt(sums[0].clip(min=0) / sums[1]))
    return np.max(found, 0)


def errors_along_paths(valuation, truths, market, count=10, paths=32):
    times, sums = (valuation.terms.maturity * np.arange(count) / (count - 0.7)).tolist(), np.zeros((2, 3))
    for t, states in zip(times, model_of(market).simulate(times, paths, stream("errors")), strict=True):
        states = states[~truths[0].outside(t, states)][: 1 if t == 0 else None]
        quotes = [x.continuation(t, states) for x in (valuation, *truths)]
        for n, name in enumerate(("price", "delta", "gamma")):
            x, a, b = (getattr(greeks, name) for greeks in quotes)
            sums[:, n] += [float(((x - a) * (x - b)).sum()), float((a * b).sum())]
    return np.sqrt(sums[0].clip(min=0) / sums[1])


def states_beside_the_barrier(valuation, states, generator):
    """The states, with all spots moved together until the index is within 5% above a barrier."""
    barrier, lots = valuation.terms.product.barrier, torch.rand(len(states), generator=generator)
    return states * (barrier.level / barrier.option.of(states) * (1 + 0.05 * lots))[:, None]


def errors_at(valuation, truth, times, states):
    """The relative L2 errors at each time's states, leaving out those that have touched a barrier."""
    sums = np.zeros((2, 3))
    for t, own in zip(times, states, strict=True):
        own = own[~valuation.terms.product.barrier.is_reached(own) & ~truth.outside(t, own)]
        ours, exact = (x.continuation(t, own) for x in (valuation, truth))
        for n, name in enumerate(("price", "delta", "gamma")):
            x, a = getattr(ours, name), getattr(exact, name)
            sums[:, n] += [float((x - a).square().sum()), float(a.square().sum())]
    return np.sqrt(sums[0] / sums[1])
