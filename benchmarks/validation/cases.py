"""The draw. Each family makes a trade, its market and its references from a random generator."""

import math
from functools import partial

import numpy as np
import torch
from support.one_factor import CorridorValuation
from support.payoffs import OWN_PAYOFFS, on_performances
from support.quantlib_oracles import AmericanValuation, HestonPde
from support.references.one_asset import IndexPde
from support.references.pde import TwoAssetValuation
from support.references.sobol import SobolValuation

from osmhedge import HestonAsset, Market, Trade
from osmhedge.contracts.terms import terms_of
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Valuation
from osmhedge.reference.exact import exact_valuation
from validation import pairs, smiles, structures
from validation.case import Case
from validation.draws import (
    any_exercise,
    any_market,
    any_maturity,
    any_size,
    changing,
    log_uniform,
    option_on_several,
    struck_option,
    tame_market,
)


def _reducible(trade, market):
    if trade.exercise != "american":
        return Case(trade, market, lambda: [exact_valuation(trade, market)])
    if AmericanValuation(trade, market).has_two_boundaries:
        return Case(trade, market, lambda: [exact_valuation(trade, market, 1500)], precision=2e-4)
    return Case(trade, market, lambda: [AmericanValuation(trade, market)], precision=3e-5)


def vanilla(draw):
    maturity = any_maturity(draw)
    market = any_market(draw, 1, maturity)
    return _reducible(struck_option(draw, market, "vanilla", maturity, any_exercise(draw, maturity)), market)


def geometric(draw):
    maturity = any_maturity(draw)
    market = any_market(draw, any_size(draw, 2), maturity)
    return _reducible(
        struck_option(draw, market, "geometric", maturity, any_exercise(draw, maturity)), market
    )


def funded(draw):
    maturity = any_maturity(draw)
    market = any_market(draw, 1, maturity)
    trade = struck_option(draw, market, "vanilla", maturity, any_exercise(draw, maturity, american=False))
    market = market.model_copy(update={"borrow_rate": market.rate + draw.uniform(0.005, 0.04)})
    return _reducible(trade.model_copy(update={"quantity": float(draw.choice([-1, 1]))}), market)


def corridor(draw):
    maturity, size = any_maturity(draw), 1 if draw.random() < 0.6 else int(draw.integers(2, 9))
    market = any_market(draw, size, maturity, correlation=float(draw.uniform(0, 0.7)))
    assets = [asset.model_copy(update={"spot": 100.0}) for asset in market.assets]
    market = market.model_copy(update={"assets": tuple(assets)})
    deviation, growth = assets[0].vol * math.sqrt(maturity), (market.rate - 0.02) * maturity
    lower, upper = 100 * np.exp(growth + deviation * size**0.4 * draw.uniform([-1.5, 0.3], [-0.2, 2]))
    trade = Trade(id="trade", payoff="corridor", lower=lower, upper=upper, maturity=maturity)
    return Case(trade, market, lambda: [(exact_valuation if size == 1 else CorridorValuation)(trade, market)])


def _on_a_grid(trade, market, reference, nodes=801):
    """The grid covers 7.5 deviations, resolves 1/400 of the maturity, and has 200 dates for an American."""
    reach = min(math.log(3), 2 * float(model_of(market).space().reach(0, trade.maturity).min()))
    precision = 3e-3 if trade.exercise == "american" else 1e-4
    return Case(
        trade,
        market,
        lambda: [reference(nodes=nodes)],
        reach=reach,
        precision=precision,
        nearest=max(1 / 365, trade.maturity / 400),
        closer_references=lambda: [reference(nodes=3 * nodes // 2, angle=angle) for angle in (0.27, 0.55)],
    )


def two_assets(draw):
    maturity = any_maturity(draw)
    market = any_market(draw, 2, maturity)
    trade = option_on_several(draw, market, maturity, any_exercise(draw, maturity))
    # Where the holder exercises on a ridge of the payoff, 200 dates are far from the continuous contract.
    if trade.exercise == "american" and (trade.payoff, trade.type) in (("min", "call"), ("max", "put")):
        trade = trade.model_copy(update={"exercise": 8})
    nodes = 501 if trade.exercise == "american" else 801
    return _on_a_grid(trade, market, partial(TwoAssetValuation, trade, market, 200), nodes)


class _OfTwoBaskets(Valuation):
    """A basket whose assets fall into two groups that each move as one."""

    def __init__(self, trade, market, pair, groups, **grid):
        super().__init__(terms_of(trade, market, 1))
        self.groups = torch.eye(2).double()[groups] * torch.tensor(trade.weights)[:, None]
        spots = model_of(market).start @ self.groups
        assets = (a.model_copy(update={"spot": float(x)}) for a, x in zip(pair.assets, spots, strict=True))
        pair = pair.model_copy(update={"assets": tuple(assets)})
        self.pair = TwoAssetValuation(trade.model_copy(update={"weights": (1.0, 1.0)}), pair, **grid)

    def outside(self, t, states):
        return self.pair.outside(t, states @ self.groups)

    def continuation(self, t, states, order=2):
        greeks = self.pair.continuation(t, states @ self.groups)
        return PathGreeks(
            greeks.price, greeks.delta @ self.groups.T, self.groups @ greeks.gamma @ self.groups.T
        ).up_to(order)


def early_basket(draw):
    """Early exercise on many assets. The solver does not know that two baskets determine the value."""
    maturity, groups = any_maturity(draw), np.arange(any_size(draw)) % 2
    pair = any_market(draw, 2, maturity, correlation=float(draw.uniform(-0.3, 0.8)))
    assets = [
        pair.assets[group].model_copy(update={"name": f"S{i}", "spot": log_uniform(draw, 20, 500)})
        for i, group in enumerate(groups)
    ]
    market = Market(
        rate=pair.rate, assets=assets, correlation=np.array(pair.correlation_matrix)[groups][:, groups]
    )
    trade = struck_option(draw, market, "arithmetic", maturity, int(draw.choice([2, 4, 8])))
    return _on_a_grid(trade, market, partial(_OfTwoBaskets, trade, market, pair, groups))


def _by_sobol(trade, market, payoffs=None):
    def references(draws):
        return lambda: [SobolValuation(trade, market, draws, payoffs, seed) for seed in (1, 2)]

    return Case(
        trade, market, references(2**14), payoffs, precision=1e-4, closer_references=references(2**18)
    )


def many_assets(draw):
    maturity = any_maturity(draw)
    market = tame_market(draw, any_size(draw), maturity)
    return _by_sobol(option_on_several(draw, market, maturity, "european"), market)


def own_payoff(draw):
    maturity, name = log_uniform(draw, 0.25, 3), str(draw.choice(list(OWN_PAYOFFS)))
    market = tame_market(draw, int(draw.integers(4, 21)), maturity)
    trade = Trade(id="trade", payoff=name, maturity=maturity)
    return _by_sobol(trade, market, {name: on_performances(name, market)})


def changing_vanilla(draw):
    maturity = any_maturity(draw)
    market = changing(draw, any_market(draw, 1, maturity), maturity)
    trade = struck_option(draw, market, "vanilla", maturity, any_exercise(draw, maturity))
    return Case(trade, market, lambda: [IndexPde(trade, market)], precision=5e-5)


def changing_geometric(draw):
    maturity = any_maturity(draw)
    market = changing(draw, any_market(draw, any_size(draw, 2), maturity), maturity, cash=False, most=4)
    trade = struck_option(draw, market, "geometric", maturity, any_exercise(draw, maturity))
    return Case(trade, market, lambda: [IndexPde(trade, market)], precision=5e-5)


def changing_pair(draw):
    maturity = any_maturity(draw)
    plain = any_market(draw, 2, maturity, correlation=float(draw.uniform(-0.7, 0.9)))
    market = changing(draw, plain, maturity, most=6)
    # The grid has no place for a spot that dividends took whole.
    start, ends = model_of(market).simulate(
        [0, maturity], 2048, torch.Generator().manual_seed(0), real_world=False
    )
    if (ends < 1e-4 * start).any():
        market = changing(draw, plain, maturity, cash=False, most=6)
    trade = option_on_several(draw, market, maturity, any_exercise(draw, maturity, american=False))
    return _on_a_grid(trade, market, partial(TwoAssetValuation, trade, market))


def changing_many(draw):
    maturity = any_maturity(draw)
    market = changing(draw, tame_market(draw, int(draw.integers(3, 9)), maturity), maturity, most=4)
    is_geometric = draw.random() < 0.25
    trade = (partial(struck_option, payoff="geometric") if is_geometric else option_on_several)(
        draw, market, maturity=maturity, exercise="european"
    )
    return _by_sobol(trade, market)


def changing_heston(draw):
    return heston(draw, with_dividends=True)


def heston(draw, with_dividends=False):
    dates = int(draw.choice([1, 1, 4]))
    maturity = 4 * round(log_uniform(draw, 8, 450)) / 360
    theta = log_uniform(draw, 0.02, 0.15)
    asset = HestonAsset(
        name="S",
        spot=100,
        v0=theta * log_uniform(draw, 0.5, 2),
        theta=theta,
        kappa=log_uniform(draw, 0.8, 4),
        eta=log_uniform(draw, 0.1, 0.9),
        rho=float(draw.uniform(-0.9, 0.3)),
        dividend=float(draw.uniform(0, 0.04)),
    )
    market = Market(model="heston", rate=float(draw.uniform(-0.01, 0.08)), assets=[asset])
    market = changing(draw, market, maturity, whole_days=True) if with_dividends else market
    trade = struck_option(draw, market, "vanilla", maturity, dates)
    if dates == 1 and not market.ex_dates():
        return Case(trade, market, lambda: [exact_valuation(trade, market)])
    reach = min(math.log(3), 4 * math.sqrt(theta * maturity))
    # With few time steps, gamma rings a day before a kink.
    coarse, fine = (
        lambda nodes=x: [HestonPde(trade, market, nodes)] for x in ((50, 200, 50), (2400, 400, 50))
    )
    return Case(trade, market, coarse, None, reach, 2e-3, True, closer_references=fine)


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
_GROUPS = [
    [family for family, count in own.items() for _ in range(count)]
    for own in (FAMILIES, structures.FAMILIES, smiles.FAMILIES, smiles.STEEP_FAMILIES, pairs.FAMILIES)
]
TRADES = sum(map(len, _GROUPS))


def family_of(number):
    """Any run of consecutive numbers mixes the families. Options come first, then notes, smiles and pairs."""
    families = [own for own in _GROUPS for _ in own][number % TRADES]
    return families[number * 77 % len(families)]


def case_of(seed, number):
    """The family's name, and the case."""
    return family_of(number).__name__, family_of(number)(np.random.default_rng([seed, number]))
