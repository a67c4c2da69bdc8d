"""Random barrier options and notes, each in a random status."""

import math

import numpy as np
import torch
from support.references.levels_grid import LevelsGrid
from support.references.note_paths import NotePaths

from osmhedge import InputError, Trade
from osmhedge.contracts.terms import terms_of
from osmhedge.markets.catalogue import model_of
from validation.case import Case
from validation.draws import any_exercise, any_market, changing, log_uniform, option_on_several, struck_option


def market_for_a_grid(draw, size, maturity, cash=True, changes=0.3):
    """A grid needs vol · √maturity below 1, and assets that do not move as one."""
    while True:
        market = any_market(draw, size, maturity, float(draw.uniform(-0.3, 0.85)) if size == 2 else None)
        if max(asset.vol for asset in market.assets) * math.sqrt(maturity) <= 0.9:
            return changing(draw, market, maturity, cash, most=4) if draw.random() < changes else market


def _monitoring(draw, size, maturity):
    """On two assets, a grid resolves about 60 dates."""
    close = ["continuous", "daily" if maturity < 2 else 250] if size == 1 else [60]
    return [*close, "maturity", int(draw.choice([4, 12]))][draw.integers(len(close) + 2)]


def on_a_grid(trade, market, grid=LevelsGrid):
    reach = min(math.log(3), 2 * float(model_of(market).space().reach(0, trade.maturity).min()))
    precision = 1e-3 if trade.exercise == "american" or len(market.assets) > 1 else 1e-4
    nearest = max(1 / 365, trade.maturity / 150)
    return Case(trade, market, lambda: [grid(trade, market)], None, reach, precision, nearest=nearest)


def barrier(draw, size=1):
    maturity = log_uniform(draw, 1 / 12, 5)
    return barrier_on(draw, market_for_a_grid(draw, size, maturity), maturity)


def barrier_on(draw, market, maturity, is_smile=False):
    """Under a smile the grid takes neither an American nor a continuous barrier."""
    size = len(market.assets)
    exercise = any_exercise(draw, maturity, american=size == 1 and not is_smile)
    while True:
        option = (
            option_on_several(draw, market, maturity, exercise)
            if size > 1
            else struck_option(draw, market, "vanilla", maturity, exercise)
        )
        model, index = model_of(market), terms_of(option, market, 1).payoff.of
        ends = model.simulate([0, maturity], 512, torch.Generator().manual_seed(0), real_world=False)[1]
        today, is_down = float(index(model.start[None])), draw.random() < 0.5
        level = today + (-1 if is_down else 1) * draw.uniform(0.3, 1.4) * float(index(ends).std())
        terms = {
            "barrier": level,
            "barrier_type": f"{'down' if is_down else 'up'}-{draw.choice(['in', 'out'])}",
            "monitoring": _monitoring(draw, 2 if is_smile else size, maturity),
            "rebate": float(draw.choice([0, 0.2 * abs(level - today)], p=[0.7, 0.3])),
        }
        try:
            return on_a_grid(Trade(**dict(option) | terms), market)
        except InputError:  # The barrier is below zero.
            continue


def barrier_pair(draw):
    return barrier(draw, 2)


def note_on(draw, market, maturity, monitoring, may_call=True):
    count = int(draw.choice([2, 4, 6] if len(market.assets) == 2 else [2, 4, 8, 12]))
    deviation = float(model_of(market).space().reach(0, maturity).mean())
    terms = {
        "coupon": float(draw.uniform(0.1, 0.4)) * deviation / count,
        "pay_lag": float(draw.choice([0, 0.02])),
    }
    if draw.random() < 0.7:
        terms |= {
            "coupon_barrier": math.exp(-draw.uniform(0, 1.2) * deviation),
            "memory": draw.random() < 0.6,
        }
        terms["missed_coupons"] = int(draw.integers(3)) * terms["memory"]
    terms["issuer_call"] = may_call and draw.random() < 0.4
    if not terms["issuer_call"] or draw.random() < 0.3:
        terms["autocall"] = tuple(
            np.linspace(draw.uniform(1, 1.05), 1 - draw.uniform(0, 0.4) * deviation, count)
        )
    level = math.exp(-draw.uniform(0.6, 1.5) * deviation)
    terms |= {"barrier": level, "monitoring": monitoring, "strike": float(draw.choice([1, level]))}
    terms |= {
        "first_call": int(draw.integers(1, 3)),
        "knocked_in": monitoring != "maturity" and draw.random() < 0.25,
    }
    initial = [asset.spot * math.exp(draw.uniform(-0.3, 0.3) * deviation) for asset in market.assets]
    return Trade(id="trade", payoff="note", maturity=maturity, observations=count, initial=initial, **terms)


def note(draw, size=1):
    maturity = log_uniform(draw, 0.5, 5)
    market = market_for_a_grid(draw, size, maturity)
    return on_a_grid(note_on(draw, market, maturity, _monitoring(draw, size, maturity)), market)


def note_pair(draw):
    return note(draw, 2)


def note_several(draw):
    maturity = log_uniform(draw, 0.5, 4)
    market = market_for_a_grid(draw, int(draw.integers(3, 7)), maturity, cash=False)
    trade = note_on(draw, market, maturity, "maturity", may_call=False)

    def references(draws):
        return lambda: [NotePaths(trade, market, draws, seed) for seed in (1, 2)]

    nearest, closer = max(7 / 365, maturity / 150), references(2**18)
    return Case(trade, market, references(2**15), None, math.log(2), 2e-4, False, nearest, closer)


FAMILIES = {barrier: 9, barrier_pair: 4, note: 5, note_pair: 3, note_several: 3}
