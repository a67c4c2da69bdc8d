"""A Phoenix with a daily barrier under any local vols, by log-Euler steps from one of its dates to the next.

It reads the trade's terms itself, and shares no rule and no step with the solver.
"""

import numpy as np
import torch
from numba import njit

from osmhedge.inputs import dates
from osmhedge.inputs.barriers import monitoring_times
from osmhedge.markets.catalogue import model_of

_NODES = np.linspace(-3, 2, 1001)


def note_prices(trade, market, t, states, paths, seed=0):
    """The prices at these states, on common shocks, of a note that is not knocked in and owes no coupon."""
    model, watched = (
        model_of(market),
        monitoring_times(trade.monitoring, trade.maturity, market.valuation_date),
    )
    times = dates.within(dates.merge(watched, trade.observation_times), t, trade.maturity)
    initial, periods = np.array(trade.initial or market.levels), list(zip([t, *times], times, strict=False))
    spots = torch.from_numpy(initial * np.exp(_NODES)[:, None])
    deviations = [(model.volatility((a + b) / 2, spots) / spots).T * (b - a) ** 0.5 for a, b in periods]
    growths = [model.carry.growth(a, b) * (b - a) for a, b in periods]
    terms = np.zeros((len(times), 5))
    terms[:, 0], terms[:, 4] = (
        [model.discount(t, x) for x in times],
        [dates.contains(watched, x) for x in times],
    )
    columns = zip(
        trade.observation_times,
        *map(trade.by_observation, ("coupon", "coupon_barrier", "autocall")),
        strict=True,
    )
    for n, (time, coupon, level, call) in enumerate(columns):
        if time > t + dates.TOLERANCE:
            terms[np.abs(np.array(times) - time).argmin(), 1:4] = (
                coupon,
                level,
                call if n + 1 >= trade.first_call else 1e9,
            )
    root = np.linalg.cholesky(np.array(market.correlation_matrix))
    tables = torch.stack(deviations).numpy(), torch.stack(growths).numpy()
    return 100 * _means(
        np.log(states.numpy() / initial),
        *tables,
        root,
        terms,
        trade.barrier,
        trade.memory,
        paths,
        np.random.default_rng(seed),
    )


@njit(cache=True, fastmath=True)
def _means(starts, deviations, growths, root, terms, barrier, memory, paths, draw):
    (count, size), totals, edge = starts.shape, np.zeros(len(starts)), np.log(barrier)
    shocks, normal = np.empty(size), np.empty(size)
    for _ in range(paths // 2):
        x, owed = np.concatenate((starts, starts)), np.zeros(2 * count)
        is_in, is_open = np.zeros(2 * count, np.bool_), np.ones(2 * count, np.bool_)
        for k in range(len(terms)):
            discount, coupon, level, call, is_watched = terms[k]
            for i in range(size):
                normal[i], shocks[i] = draw.standard_normal(), 0.0
                for j in range(i + 1):
                    shocks[i] += root[i, j] * normal[j]
            for n in range(2 * count):
                if not is_open[n]:
                    continue
                worst = np.inf
                for i in range(size):
                    place = min(max((x[n, i] + 3) * 200, 0.0), 999.0)
                    low, high = deviations[k, i, int(place)], deviations[k, i, int(place) + 1]
                    deviation = low + (place - int(place)) * (high - low)
                    x[n, i] += growths[k, i] + deviation * (
                        (shocks[i] if n < count else -shocks[i]) - deviation / 2
                    )
                    worst = min(worst, x[n, i])
                is_in[n] |= is_watched > 0 and worst <= edge
                if coupon > 0:
                    worst = np.exp(worst)
                    cash, owed[n] = (
                        (owed[n] + coupon, 0.0) if worst >= level else (0.0, memory * (owed[n] + coupon))
                    )
                    if k == len(terms) - 1 or worst >= call:
                        cash, is_open[n] = cash + (min(worst, 1.0) if is_in[n] else 1.0), False
                    totals[n % count] += discount * cash
            if coupon > 0 and not is_open.any():
                break
    return totals / (paths // 2 * 2)
