"""The draw. Each family makes a trade, its market and its references from a random generator."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from one_factor import CorridorValuation
from quantlib_oracles import AmericanValuation, HestonPde

from osmhedge import Asset, HestonAsset, Market, Trade
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.quote import Quote
from osmhedge.pricing.valuation import Valuation, terms_of
from osmhedge.reference.exact import exact_valuation
from osmhedge.reference.one_asset import IndexPde
from osmhedge.reference.pde import TwoAssetValuation
from osmhedge.reference.sobol import SobolValuation
from validation.payoffs import OWN_PAYOFFS, on_performances


@dataclass(frozen=True)
class Case:
    trade: Trade
    market: Market
    references: Callable[[], list[Valuation]]
    """One; or two independent ones, where they are noisy."""
    payoffs: dict | None = None
    reach: float = math.log(3)
    """The largest stress, in log-spots, at which the references hold."""
    precision: float = 1e-5
    """Of a reference without noise, relative to today's price."""
    whole_days: bool = False
    """Whether the references take only times that are whole days of 1/360."""
    nearest: float = 1 / 365
    """How long before a date it is asked."""
    closer_references: Callable[[], list[Valuation]] | None = None
    """With less noise: for the interval, and wherever the others show a miss."""


def _log_uniform(draw, low, high):
    return float(np.exp(draw.uniform(math.log(low), math.log(high))))


def _maturity(draw):
    """A quarter each: from a day to two months, and from three years to thirty."""
    return _log_uniform(draw, *[(1 / 365, 1 / 6), (1 / 6, 3), (1 / 6, 3), (3, 30)][draw.integers(4)])


def _exercise(draw, maturity, american=True):
    dates = tuple(np.sort(draw.uniform(0.01, 1, draw.integers(1, 7))) * maturity)
    styles = ["european", int(draw.choice([2, 4, 12, 26])), dates, "american"]
    return styles[draw.integers(3 + american)]


def _market(draw, size, maturity, correlation=None):
    """Vols from 5% to 100%, with vol · √maturity at most 3. Correlations have a market and sectors."""
    level = _log_uniform(draw, 0.07, min(0.7, 2.1 / math.sqrt(maturity)))
    rate = float(draw.uniform(-0.02, 0.1))
    assets = [
        Asset(
            name=f"S{i}",
            spot=_log_uniform(draw, 20, 500),
            vol=level * _log_uniform(draw, 0.7, 1.42),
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


def _size(draw, least=3):
    return round(_log_uniform(draw, least - 0.49, 30.49))


def _option(draw, market, payoff, maturity, exercise, weights=None):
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


def _reducible(trade, market):
    if trade.exercise != "american":
        return Case(trade, market, lambda: [exact_valuation(trade, market)])
    if AmericanValuation(trade, market).has_two_boundaries:
        return Case(trade, market, lambda: [exact_valuation(trade, market, 1500)], precision=2e-4)
    return Case(trade, market, lambda: [AmericanValuation(trade, market)], precision=3e-5)


def vanilla(draw):
    maturity = _maturity(draw)
    market = _market(draw, 1, maturity)
    return _reducible(_option(draw, market, "vanilla", maturity, _exercise(draw, maturity)), market)


def geometric(draw):
    maturity = _maturity(draw)
    market = _market(draw, _size(draw, 2), maturity)
    return _reducible(_option(draw, market, "geometric", maturity, _exercise(draw, maturity)), market)


def funded(draw):
    maturity = _maturity(draw)
    market = _market(draw, 1, maturity)
    trade = _option(draw, market, "vanilla", maturity, _exercise(draw, maturity, american=False))
    market = market.model_copy(update={"borrow_rate": market.rate + draw.uniform(0.005, 0.04)})
    return _reducible(trade.model_copy(update={"quantity": float(draw.choice([-1, 1]))}), market)


def corridor(draw):
    maturity, size = _maturity(draw), 1 if draw.random() < 0.6 else int(draw.integers(2, 9))
    market = _market(draw, size, maturity, correlation=float(draw.uniform(0, 0.7)))
    assets = [asset.model_copy(update={"spot": 100.0}) for asset in market.assets]
    market = market.model_copy(update={"assets": tuple(assets)})
    deviation, growth = assets[0].vol * math.sqrt(maturity), (market.rate - 0.02) * maturity
    lower, upper = 100 * np.exp(growth + deviation * size**0.4 * draw.uniform([-1.5, 0.3], [-0.2, 2]))
    trade = Trade(id="trade", payoff="corridor", lower=lower, upper=upper, maturity=maturity)
    return Case(trade, market, lambda: [(exact_valuation if size == 1 else CorridorValuation)(trade, market)])


def _several(draw, market, maturity, exercise):
    payoff, weights = str(draw.choice(["arithmetic", "spread", "max", "min"])), None
    if payoff == "spread":
        spots = np.array([asset.spot for asset in market.assets])
        payoff, weights = "arithmetic", tuple((-1.0) ** np.arange(len(spots)) * 100 / spots)
    return _option(draw, market, payoff, maturity, exercise, weights)


def _on_a_grid(trade, market, reference):
    """The grid covers 7.5 deviations, resolves 1/400 of the maturity, and has 200 dates for an American."""
    reach = min(math.log(3), 2 * float(model_of(market).chart().reach(0, trade.maturity).min()))
    precision = 3e-3 if trade.exercise == "american" else 1e-4
    return Case(trade, market, reference, None, reach, precision, nearest=max(1 / 365, trade.maturity / 400))


def two_assets(draw):
    maturity = _maturity(draw)
    market = _market(draw, 2, maturity)
    trade = _several(draw, market, maturity, _exercise(draw, maturity))
    # Where the holder exercises on a ridge of the payoff, 200 dates are far from the continuous contract.
    if trade.exercise == "american" and (trade.payoff, trade.type) in (("min", "call"), ("max", "put")):
        trade = trade.model_copy(update={"exercise": 8})
    nodes = 501 if trade.exercise == "american" else 801
    return _on_a_grid(trade, market, lambda: [TwoAssetValuation(trade, market, 200, nodes)])


class _OfTwoBaskets(Valuation):
    """A basket whose assets fall into two groups that each move as one."""

    def __init__(self, trade, market, pair, groups):
        super().__init__(terms_of(trade, market, 1))
        self.groups = torch.eye(2).double()[groups] * torch.tensor(trade.weights)[:, None]
        spots = model_of(market).start @ self.groups
        assets = (a.model_copy(update={"spot": float(x)}) for a, x in zip(pair.assets, spots, strict=True))
        pair = pair.model_copy(update={"assets": tuple(assets)})
        self.pair = TwoAssetValuation(trade.model_copy(update={"weights": (1.0, 1.0)}), pair, nodes=801)

    def outside(self, t, states):
        return self.pair.outside(t, states @ self.groups)

    def continuation(self, t, states, order=2):
        quote = self.pair.continuation(t, states @ self.groups)
        return Quote(
            quote.price, quote.delta @ self.groups.T, self.groups @ quote.gamma @ self.groups.T
        ).up_to(order)


def early_basket(draw):
    """Early exercise on many assets. The solver does not know that two baskets determine the value."""
    maturity, groups = _maturity(draw), np.arange(_size(draw)) % 2
    pair = _market(draw, 2, maturity, correlation=float(draw.uniform(-0.3, 0.8)))
    assets = [
        pair.assets[group].model_copy(update={"name": f"S{i}", "spot": _log_uniform(draw, 20, 500)})
        for i, group in enumerate(groups)
    ]
    market = Market(
        rate=pair.rate, assets=assets, correlation=np.array(pair.correlation_matrix)[groups][:, groups]
    )
    trade = _option(draw, market, "arithmetic", maturity, int(draw.choice([2, 4, 8])))
    return _on_a_grid(trade, market, lambda: [_OfTwoBaskets(trade, market, pair, groups)])


def _by_sobol(trade, market, payoffs=None):
    def references(draws):
        return lambda: [SobolValuation(trade, market, draws, payoffs, seed) for seed in (1, 2)]

    return Case(
        trade, market, references(2**14), payoffs, precision=1e-4, closer_references=references(2**18)
    )


def _tame_market(draw, size, maturity):
    """Sobol means are unreliable where vol · √maturity is above about 1.5."""
    while True:
        market = _market(draw, size, maturity)
        if max(asset.vol for asset in market.assets) * math.sqrt(maturity) <= 1.5:
            return market


def many_assets(draw):
    maturity = _maturity(draw)
    market = _tame_market(draw, _size(draw), maturity)
    return _by_sobol(_several(draw, market, maturity, "european"), market)


def own_payoff(draw):
    maturity, name = _log_uniform(draw, 0.25, 3), str(draw.choice(list(OWN_PAYOFFS)))
    market = _tame_market(draw, int(draw.integers(4, 21)), maturity)
    trade = Trade(id="trade", payoff=name, maturity=maturity)
    return _by_sobol(trade, market, {name: on_performances(name, market)})


def _changing(draw, market, maturity, cash=True, most=40, whole_days=False):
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


def changing_vanilla(draw):
    maturity = _maturity(draw)
    market = _changing(draw, _market(draw, 1, maturity), maturity)
    trade = _option(draw, market, "vanilla", maturity, _exercise(draw, maturity))
    return Case(trade, market, lambda: [IndexPde(trade, market)], precision=5e-5)


def changing_geometric(draw):
    maturity = _maturity(draw)
    market = _changing(draw, _market(draw, _size(draw, 2), maturity), maturity, cash=False, most=4)
    trade = _option(draw, market, "geometric", maturity, _exercise(draw, maturity))
    return Case(trade, market, lambda: [IndexPde(trade, market)], precision=5e-5)


def changing_pair(draw):
    maturity = _maturity(draw)
    market = _market(draw, 2, maturity, correlation=float(draw.uniform(-0.7, 0.9)))
    market = _changing(draw, market, maturity, most=6)
    trade = _several(draw, market, maturity, _exercise(draw, maturity, american=False))
    return _on_a_grid(trade, market, lambda: [TwoAssetValuation(trade, market, nodes=801)])


def changing_many(draw):
    maturity = _maturity(draw)
    market = _changing(draw, _tame_market(draw, int(draw.integers(3, 9)), maturity), maturity, most=4)
    is_geometric = draw.random() < 0.25
    trade = (partial(_option, payoff="geometric") if is_geometric else _several)(
        draw, market, maturity=maturity, exercise="european"
    )
    return _by_sobol(trade, market)


def changing_heston(draw):
    return heston(draw, with_dividends=True)


def heston(draw, with_dividends=False):
    dates = int(draw.choice([1, 1, 4]))
    maturity = 4 * round(_log_uniform(draw, 8, 450)) / 360
    theta = _log_uniform(draw, 0.02, 0.15)
    asset = HestonAsset(
        name="S",
        spot=100,
        v0=theta * _log_uniform(draw, 0.5, 2),
        theta=theta,
        kappa=_log_uniform(draw, 0.8, 4),
        eta=_log_uniform(draw, 0.1, 0.9),
        rho=float(draw.uniform(-0.9, 0.3)),
        dividend=float(draw.uniform(0, 0.04)),
    )
    market = Market(model="heston", rate=float(draw.uniform(-0.01, 0.08)), assets=[asset])
    market = _changing(draw, market, maturity, whole_days=True) if with_dividends else market
    trade = _option(draw, market, "vanilla", maturity, dates)
    if dates == 1 and not market.ex_dates():
        return Case(trade, market, lambda: [exact_valuation(trade, market)])
    reach = min(math.log(3), 4 * math.sqrt(theta * maturity))
    return Case(trade, market, lambda: [HestonPde(trade, market, (50, 200, 50))], None, reach, 2e-3, True)


FAMILIES = {
    vanilla: 52,
    geometric: 28,
    funded: 8,
    corridor: 10,
    two_assets: 10,
    early_basket: 3,
    many_assets: 22,
    own_payoff: 6,
    heston: 6,
    changing_vanilla: 30,
    changing_geometric: 8,
    changing_pair: 6,
    changing_many: 8,
    changing_heston: 3,
}
"""How many of 200 trades each has. Those that are `changing` have curves or discrete dividends."""


def family_of(number):
    """Any run of consecutive numbers mixes the families."""
    families = [family for family, count in FAMILIES.items() for _ in range(count)]
    return families[number * 77 % len(families)]


def case_of(seed, number):
    """The family's name, and the case."""
    return family_of(number).__name__, family_of(number)(np.random.default_rng([seed, number]))
