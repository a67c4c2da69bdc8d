"""Random terms and markets, over all that the docs allow."""

import math

import numpy as np
import torch

from osmhedge import Asset, Market, Trade
from osmhedge.contracts.terms import terms_of
from osmhedge.markets.catalogue import model_of


def log_uniform(draw, low, high):
    return float(np.exp(draw.uniform(math.log(low), math.log(high))))


def any_maturity(draw):
    """A quarter each: from a day to two months, and from three years to thirty."""
    return log_uniform(draw, *[(1 / 365, 1 / 6), (1 / 6, 3), (1 / 6, 3), (3, 30)][draw.integers(4)])


def any_exercise(draw, maturity, american=True):
    dates = tuple(np.sort(draw.uniform(0.01, 1, draw.integers(1, 7))) * maturity)
    styles = ["european", int(draw.choice([2, 4, 12, 26])), dates, "american"]
    return styles[draw.integers(3 + american)]


def any_market(draw, size, maturity, correlation=None):
    """Vols from 5% to 100%, with vol · √maturity at most 3. Correlations have a market and sectors."""
    level = log_uniform(draw, 0.07, min(0.7, 2.1 / math.sqrt(maturity)))
    rate = float(draw.uniform(-0.02, 0.1))
    assets = [
        Asset(
            name=f"S{i}",
            spot=log_uniform(draw, 20, 500),
            vol=level * log_uniform(draw, 0.7, 1.42),
            dividend=(dividend := float(draw.choice([0, draw.uniform(-0.01, 0.06)], p=[0.25, 0.75]))),
            drift=rate - dividend + float(draw.uniform(-0.1, 0.25)) * level / max(1, math.sqrt(maturity / 4)),
        )
        for i in range(size)
    ]
    if correlation is None and size == 2:
        correlation = float(draw.choice([draw.uniform(-0.8, 0.95), 0.99, 0.999], p=[0.8, 0.1, 0.1]))
    elif correlation is None:
        common = draw.uniform(0, 0.8) * draw.uniform(0.6, 1, (size, 1))
        loadings = np.c_[common, np.eye(3)[np.arange(size) % 3] * draw.uniform(0, 0.55, (size, 1))]
        correlation = loadings @ loadings.T
        np.fill_diagonal(correlation, 1)
    return Market(rate=rate, assets=assets, correlation=correlation)


def any_size(draw, least=3):
    return round(log_uniform(draw, least - 0.49, 30.49))


def struck_option(draw, market, payoff, maturity, exercise, weights=None):
    """Struck up to 1.5 deviations from the median of its index at maturity, or from today's index."""
    spots = np.array([asset.spot for asset in market.assets])
    if weights is None and payoff != "vanilla":
        weights = draw.dirichlet(np.full(len(spots), 4.0)) if payoff in ("geometric", "arithmetic") else 1.0
        weights = tuple(weights if payoff == "geometric" else 100 * weights / spots)
    terms = {"id": "trade", "payoff": payoff, "weights": weights, "maturity": maturity, "exercise": exercise}
    index = terms_of(Trade(**terms, type="call", strike=1), market, 1).payoff.forward()
    model, generator = model_of(market), torch.Generator().manual_seed(int(draw.integers(2**31)))
    start, ends = model.simulate([0, maturity], 512, generator, real_world=False)[..., : len(spots)]
    # No strike is set among the paths on which dividends took a whole spot.
    levels = (index(ends[(ends > 1e-4 * start).all(1) | (not market.ex_dates())]) + 1).numpy()
    strike = (
        np.quantile(levels, draw.uniform(0.07, 0.93)) if draw.random() < 0.7 else float(index(start)[0]) + 1
    )
    return Trade(**terms, type=str(draw.choice(["call", "put"])), strike=float(strike))


def option_on_several(draw, market, maturity, exercise):
    payoff, weights = str(draw.choice(["arithmetic", "spread", "max", "min"])), None
    if payoff == "spread":
        spots = np.array([asset.spot for asset in market.assets])
        payoff, weights = "arithmetic", tuple((-1.0) ** np.arange(len(spots)) * 100 / spots)
    return struck_option(draw, market, payoff, maturity, exercise, weights)


def tame_market(draw, size, maturity):
    """Sobol means are unreliable where vol · √maturity is above about 1.5."""
    while True:
        market = any_market(draw, size, maturity)
        if max(asset.vol for asset in market.assets) * math.sqrt(maturity) <= 1.5:
            return market


def changing(draw, market, maturity, cash=True, most=40, whole_days=False):
    """The market with curves, and with dividends on a random calendar. Either may be left out."""
    has_curves, has_dividends = [(True, True), (True, True), (True, False), (False, True)][draw.integers(4)]

    def times(count):
        found = np.sort(draw.uniform(0.02, 1.3, count)) * maturity
        return np.unique(np.ceil(found * 360) / 360) if whole_days else found

    def curve(forwards, power=1):
        pillars = times(len(forwards))
        totals = np.cumsum(forwards[: len(pillars)] ** power * np.diff(pillars, prepend=0))
        return dict(zip(pillars.tolist(), ((totals / pillars) ** (1 / power)).tolist(), strict=True))

    def changed(asset):
        values = dict(asset)
        if has_curves:
            values["dividend"] = curve(asset.dividend / 2 + draw.uniform(-0.01, 0.01, 2))
            if "vol" in values:
                values["vol"] = curve(asset.vol * np.exp(draw.uniform(-0.6, 0.3, draw.integers(2, 7))), 2)
        if has_dividends and draw.random() < 0.6 + 0.4 / len(market.assets):
            period = min(max(float(draw.choice([0.25, 0.5, 1])), maturity / most), maturity * 1.2)
            ex_dates = np.arange(draw.uniform(0.02, 0.8) * period, maturity, period)
            ex_dates = np.ceil(ex_dates * 360) / 360 if whole_days else ex_dates
            # Up to 6% a year, and up to half of the spot in all.
            size = min(draw.uniform(0.005, 0.06) * max(period, 0.25), 0.5 / len(ex_dates))
            own = (
                {"amount": size * asset.spot}
                if cash and draw.random() < 0.7 + whole_days
                else {"fraction": size}
            )
            values["discrete_dividends"] = [{"ex_date": float(x), **own} for x in ex_dates]
        return values

    rate = curve(market.rate + draw.uniform(-0.02, 0.02, 4)) if has_curves else market.rate
    return Market(**dict(market) | {"rate": rate, "assets": list(map(changed, market.assets))})
