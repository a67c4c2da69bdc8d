"""Markets with unequal assets and non-zero rates, and quick training, for the numerical tests."""

import torch

import osmhedge
from osmhedge import Asset, FastSolver, HestonAsset, Market, Trade
from osmhedge.markets.catalogue import model_of

ASSETS = (
    Asset(name="A", spot=100, vol=0.25, dividend=0.02, drift=0.07),
    Asset(name="B", spot=90, vol=0.35, dividend=0.05, drift=0.01),
    Asset(name="C", spot=110, vol=0.18, dividend=0.0, drift=0.1),
    Asset(name="D", spot=95, vol=0.3, dividend=0.01),
)
CORRELATION = ((1, 0.6, 0.2, -0.1), (0.6, 1, 0.3, 0.1), (0.2, 0.3, 1, 0.5), (-0.1, 0.1, 0.5, 1))
MARKET = Market(rate=0.04, assets=ASSETS, correlation=CORRELATION)

FELLER = HestonAsset(name="H", spot=10, v0=0.0625, kappa=5, theta=0.16, eta=0.9, rho=0.1)
NOT_FELLER = HestonAsset(name="H", spot=100, v0=0.03, kappa=1.5, theta=0.05, eta=0.8, rho=-0.7, dividend=0.01)

CHANGING = Market(
    rate={"3M": 0.05, "1Y": 0.04, "3Y": 0.03},
    correlation=CORRELATION,
    assets=[
        Asset(
            name="A",
            spot=100,
            vol={"3M": 0.35, "1Y": 0.28},
            dividend=0.01,
            discrete_dividends=[
                {"ex_date": 0.2, "amount": 1.5},
                {"ex_date": 0.7, "amount": 2},
                {"ex_date": 1.5, "fraction": 0.02},
            ],
        ),
        Asset(
            name="B",
            spot=90,
            vol=0.3,
            discrete_dividends=[{"ex_date": 0.1 + n / 4, "amount": 0.6} for n in range(8)],
        ),
        Asset(
            name="C",
            spot=110,
            vol={"6M": 0.3, "1Y": 0.25},
            discrete_dividends=[{"ex_date": 0.45, "fraction": 0.03}],
        ),
        Asset(name="D", spot=95, vol={"6M": 0.15, "1Y": 0.25}, dividend={"6M": 0.0, "2Y": 0.03}),
    ],
)
"""With curves, and with dividends of both kinds."""
PAYING_HESTON = Market(
    rate={"3M": 0.05, "1Y": 0.03},
    assets=[
        HestonAsset(
            **dict(NOT_FELLER) | {"discrete_dividends": [{"ex_date": t, "amount": 2.5} for t in (0.25, 0.75)]}
        )
    ],
)

TINY = FastSolver(width=8, points=256, iterations=1, evaluations=4096)
SMALL = FastSolver(evaluations=2**18)


def one_asset(spot=100, vol=0.25, rate=0.04, dividend=0.02):
    return Market(rate=rate, assets=[Asset(name="A", spot=spot, vol=vol, dividend=dividend)])


def heston(asset, rate=0.04, **terms):
    return Market(model="heston", rate=rate, assets=[asset], **terms)


def option(payoff="vanilla", type="put", underlyings="A", strike=100, maturity=1, id="option", **terms):
    return Trade(
        id=id, payoff=payoff, type=type, underlyings=underlyings, strike=strike, maturity=maturity, **terms
    )


def train(trades, market=MARKET, steps=10, solver=SMALL, **options):
    trades = [trades] if isinstance(trades, Trade) else trades
    return osmhedge.train(trades, market, steps=steps, solver=solver, progress=False, **options)


def start(market):
    return model_of(market).start[None]


def today(pricer):
    return pricer.greeks(0, start(pricer.market))


def differences(function, points, step=1e-5):
    """Central differences of a function of each row, with the new axis last."""
    bumps = step * torch.eye(points.shape[1], dtype=points.dtype)
    return torch.stack(
        [(function(points + bump) - function(points - bump)) / (2 * step) for bump in bumps], -1
    )
