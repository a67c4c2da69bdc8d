import pytest

from osmhedge import Asset, Book, HestonAsset, Market, Trade
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.reference.exact import exact_pricer


@pytest.fixture(scope="session")
def market():
    return Market(
        rate=0.05,
        valuation_date="2027-01-04",
        assets=[
            Asset(name="A", spot=100, vol=0.25, dividend=0.06, drift=0.1),
            Asset(name="B", spot=25, vol=0.4, dividend=0.02, drift=-0.05),
            Asset(name="C", spot=60, vol=0.15, dividend=0.09),
        ],
        correlation=[[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]],
    )


@pytest.fixture(scope="session")
def book():
    """Bought and sold, of each exercise style, ending at different times. Its dates are whole days."""
    vanilla = {"payoff": "vanilla", "maturity": 1}
    return Book(
        [
            Trade(
                id="basket", payoff="geometric", type="put", strike=55, maturity=1, exercise=5, quantity=-30
            ),
            Trade(
                id="american",
                type="put",
                underlyings="B",
                strike=29,
                exercise="american",
                quantity=20,
                **vanilla,
            ),
            Trade(
                id="call",
                payoff="vanilla",
                type="call",
                underlyings="A",
                strike=95,
                maturity=0.6,
                quantity=-7,
            ),
            Trade(
                id="pair",
                payoff="geometric",
                type="call",
                underlyings="C|A",
                weights=(0.7, 0.3),
                strike=66,
                maturity=0.8,
                exercise=(50 / 365, 0.4),
                quantity=-12,
            ),
        ]
    )


@pytest.fixture(scope="session")
def pricer(book, market):
    return exact_pricer(book, market, steps=5)


@pytest.fixture(scope="session")
def heston_pricer():
    """The European version of the paper's Example 1."""
    asset = HestonAsset(name="A", spot=10, v0=0.0625, kappa=5, theta=0.16, eta=0.9, rho=0.1)
    put = Trade(id="put", payoff="vanilla", type="put", strike=10, maturity=0.25)
    return exact_pricer(Book([put]), Market(rate=0.1, assets=[asset]))


@pytest.fixture(scope="session")
def hedge():
    def run(pricer, options=None, **values):
        settings = HedgeSettings(**values)
        scenarios = Scenarios.of(pricer.book, pricer.market, settings, steps=5)
        return backtest(pricer, settings, scenarios, progress=False, **options or {})

    return run
