"""Notes beside their barriers and triggers, against grids and a plain simulation; and the solver's tolerance.

python benchmarks/beside_levels.py [CASE ...]
"""

import datetime

import numpy as np
import torch
from harness import main, percent, row, timed_training, today
from support.bumps import bumped
from support.errors import errors_along_paths, errors_at, states_beside_the_barrier
from support.references.levels_grid import LevelsGrid
from support.references.note_steps import note_prices
from support.references.pair_grid import PairGrid
from support.references.sobol import SobolValuation
from support.smile_markets import skewed_market
from support.trades import barrier_option, note
from support.unequal import unequal_market

from osmhedge import Asset, FastSolver, Market, Trade
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream
from osmhedge.risks.table import sensitivities

TERMS = {"coupon": 0.025, "coupon_barrier": 0.7, "autocall": 1.0, "first_call": 2, "barrier": 0.6}
DAYS = (0, 1, 12, 30, 47, 58, 70, 90, 110, 121, 135, 152, 170, 184, 200, 215, 231, 240, 247)
FLAT = Market(
    rate=0.03,
    assets=[
        Asset(name="A", spot=100, vol=0.22, dividend=0.02),
        Asset(name="B", spot=100, vol=0.28, dividend=0.01),
    ],
    correlation=0.6,
)
LATER = (
    (0, (62, 85, 90)),
    (1, (95, 61.5, 75)),
    (179, (101, 103, 108)),
    (270, (80, 62, 63)),
    (361, (99, 110, 120)),
    (452, (72, 95, 69)),
    (585, (88, 79, 104)),
    (676, (63, 64, 90)),
    (723, (100, 85, 62)),
)
"""Days from today, and spots: after a crash, beside the autocall's trigger, the coupon's, and the barrier."""


def _triple(errors):
    return ", ".join(map(percent, errors))


def _bars(evidence):
    return "bars " + _triple((evidence.price_error, evidence.delta_error, evidence.gamma_error))


def _on_two(label, trade, market, grid=PairGrid):
    """The errors along 1,500 paths, within 5% of the barrier, and there today and tomorrow alone."""
    (pricer, seconds), times = timed_training([trade], market), [day / 252 for day in DAYS]
    (ours,), (evidence,), truth = pricer.valuations, pricer.evidence, grid(trade, market, asked=times)
    paths = model_of(market).simulate(times, 1500, stream(1))
    beside = [states_beside_the_barrier(ours, x[:300], stream(2)) for x in (paths[4], paths[4], *paths[2:])]
    errors = (errors_at(ours, truth, *x) for x in ((times, paths), (times, beside), (times[:2], beside[:2])))
    row(label, *map(_triple, errors), _bars(evidence), f"{seconds:.0f} s", *evidence.warnings)


def daily():
    _on_two("Phoenix, daily, smiles", note(1, 4, monitoring=252, **TERMS), skewed_market(2))


def continuous():
    _on_two("Phoenix, continuous", note(1, 4, monitoring="continuous", **TERMS), FLAT)
    _on_two(
        "Worst-of down-and-in put", barrier_option("put", 100, 1, 70, "down-in", "continuous", "min"), FLAT
    )


def basket():
    """A basket's barrier has no gates. The grid resolves a watch on every fourth day."""
    trade = barrier_option("put", 100, 1, 75, "down-in", 63, "arithmetic")
    _on_two("Basket down-and-in put, 63 dates", trade, FLAT, LevelsGrid)


def _simulated(trade, market, t, states, paths):
    """Four independent runs, each on common shocks for all the states."""
    return np.stack([note_prices(trade, market, t, states, paths // 4, seed) for seed in range(4)])


def _around(spots, share):
    """The state, then each spot moved up by this share, and then each moved down."""
    state = torch.tensor([spots], dtype=torch.float64)
    return torch.cat([state, state + torch.diag(state[0]) * share, state - torch.diag(state[0]) * share])


def _gap(name, found, runs):
    """The relative distance of a vector from the runs' mean, and the part of that which noise would make."""
    size, noise = np.linalg.norm(runs.mean(0)), np.linalg.norm(runs.std(0, ddof=1)) / 2
    return f"{name} {percent(np.linalg.norm(found - runs.mean(0)) / size)}, noise {percent(noise / size)}"


def at_later_states(pricer, paths=2**19):
    """Deltas are the same differences, over 1% of a spot to each side, for the pricer and the simulation."""
    (trade,), (ours,) = pricer.book.trades, pricer.valuations
    for day, spots in LATER:
        found = ours.continuation(day / 365, states := _around(spots, 0.01), 0).price.numpy()
        runs = _simulated(trade, pricer.market, day / 365, states, paths)
        deltas = ((x[..., 1:4] - x[..., 4:]) / np.array(spots) for x in (found, runs))
        row(f"Day {day}, at {spots}", _gap("price", found[:1], runs[:, :1]), _gap("deltas", *deltas))


def at_todays_state(*pricers, paths=2**21):
    """The simulation's differences are over 4% of a spot, and over four vol points, to each side."""
    (trade,), market = pricers[0].book.trades, pricers[0].market
    states = _around(market.levels, 0.04)
    middle, up, down = np.split(_simulated(trade, market, 0.0, states, paths), [1, 4], 1)
    higher, lower = (
        np.hstack(
            [
                _simulated(trade, bumped(market, "vega", x, None, step), 0.0, states[:1], paths // 2)
                for x in market.names
            ]
        )
        for step in (0.04, -0.04)
    )
    for pricer in pricers:
        ours = today(pricer)
        vegas = sensitivities(pricer).query("risk == 'vega' and tenor.isna()")["value"].to_numpy()
        row(
            "Marked" if pricer.valuations[0].is_for_today else "Trained",
            f"{ours.price.item():.3f} for {middle.mean():.3f} ± {middle.std(ddof=1) / 2:.3f}",
            _gap("deltas", np.asarray(ours.delta[0, 0]), (up - down) / 8),
            _gap("gamma's diagonal", np.asarray(ours.gamma[0, 0]).diagonal(), (up + down - 2 * middle) / 16),
            _gap("vegas", vegas, (higher - lower) / 0.08),
        )


def smile_phoenix():
    """A book of one two-year Phoenix on three assets with smiles, and its market."""
    market = skewed_market(3, valuation_date=datetime.date(2027, 1, 4))
    days = [days / 365 for days in (91, 182, 273, 365, 456, 547, 639, 731)]
    return [note(days[-1], days, memory=True, monitoring="daily", **TERMS)], market


def three_assets():
    pricer, seconds = timed_training(*smile_phoenix())
    (evidence,) = pricer.evidence
    row("Phoenix, 3 assets, daily, smiles", _bars(evidence), f"{seconds:.0f} s", *evidence.warnings)
    at_todays_state(pricer, timed_training(*smile_phoenix(), for_today=True)[0])
    at_later_states(pricer)


def tolerance():
    trade, market = Trade(id="a", payoff="min", type="put", strike=90, maturity=1), unequal_market(5)
    truths = [SobolValuation(trade, market, 2**17, seed=seed) for seed in (1, 2)]
    timed_training([trade], market, steps=2)  # Loads the kernels.
    for value in (2, 1, 0.25):
        pricer, seconds = timed_training([trade], market, solver=FastSolver(tolerance=value))
        errors = errors_along_paths(pricer.valuations[0], truths, market)
        row(f"tolerance {value}", _triple(errors), f"{seconds:.1f} s", *pricer.evidence[0].warnings)


if __name__ == "__main__":
    main(
        {case.__name__: case for case in (three_assets, daily, continuous, basket, tolerance)},
        side_by_side=True,
    )
