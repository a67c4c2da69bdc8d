"""The paper's experiments, the figures that it prints for them, and our targets."""

from dataclasses import dataclass, field

MEASURES = {
    "mean": "Mean",
    "variance": "Variance",
    "var95": "VaR 95%",
    "es95": "ES 95%",
    "semivariance": "Semivariance",
}
"""The rows of the paper's tables, in their order."""


@dataclass(frozen=True)
class Target:
    """The most that our variance may be: a multiple of the exact Greeks' or the paper's, or a number."""

    limit: float = 1.0
    of: str | None = None
    errors: int = 0
    """Standard errors of ours that are allowed on top."""


@dataclass(frozen=True)
class Case:
    """One run of a sweep."""

    label: str
    value: object
    """Of the study's swept key."""
    rebalances: tuple[int, ...]
    paper: dict[str, tuple[float, ...]] = field(default_factory=dict)
    """By strategy, the first few of `MEASURES`."""
    targets: dict[str, Target] = field(default_factory=dict)
    tabled: bool = True
    """False for a run that only a figure needs."""


@dataclass(frozen=True)
class Study:
    name: str
    title: str
    text: str
    overrides: tuple[str, ...]
    key: str
    cases: tuple[Case, ...]
    rebalances: int
    """Those of the paper's table."""
    exact: tuple[str, ...] | None = ()
    """Overrides for the hedge with exact Greeks, or None if there is none."""


_ALL = (1, 2, 5, 10, 20, 100)

_TWO = "hedge.strategies=[delta,delta_gamma]"
_EXAMPLE_2 = ("experiment=geometric", _TWO)
_EUROPEAN_50 = (*_EXAMPLE_2, "market.assets=50", "book.exercise=1")


def _geometric(label, value, rebalances, delta, delta_gamma, ratio):
    targets = {"delta": Target(1.1, "exact"), "delta_gamma": Target(ratio, "exact")}
    return Case(label, value, rebalances, {"delta": delta, "delta_gamma": delta_gamma}, targets)


def _portfolio(number, rebalances, delta, delta_gamma):
    paper = {"delta": delta, "delta_gamma": delta_gamma}
    targets = dict.fromkeys(paper, Target(of="paper", errors=2))
    return Case(f"Case {number}", f"portfolio_case{number}", rebalances, paper, targets)


_FIRST = Study(
    "first",
    "The first figure: one European call",
    "A sold at-the-money call, hedged with shares, and with a put of twice its maturity too. "
    "The paper has a figure and no table.",
    (),
    "experiment",
    (Case("Call", "call", _ALL),),
    rebalances=100,
)

_HESTON = Study(
    "heston",
    "Example 1: Heston",
    "A Bermudan put with 10 exercise dates, hedged with up to four European puts. We price those by the "
    "Fourier-cosine method and step the variance by the QE scheme; the paper's choices are the overrides "
    "`hedge.instrument_pricing=osm market.scheme=reflected_euler`. The Bermudan has no exact Greeks, so the "
    "exact column is of the European put on the same paths, and is only a guide.",
    (),
    "experiment",
    (
        Case(
            "Put",
            "heston",
            (1, 2, 5, 10, 25, 50),
            {
                "delta": (1.2e-2, 1.5e-1),
                "delta_vega": (1.8e-2, 9.0e-2),
                "delta_vega_gamma": (2.0e-2, 1.0e-2),
                "delta_vega_gamma_vomma": (1.9e-2, 8.5e-3),
                "delta_vega_gamma_vomma_vanna": (1.9e-2, 7.6e-3),
            },
            {
                "delta_vega": Target(3e-2),
                "delta_vega_gamma": Target(of="paper"),
                "delta_vega_gamma_vomma": Target(of="paper"),
                "delta_vega_gamma_vomma_vanna": Target(of="paper"),
            },
        ),
    ),
    rebalances=25,
    exact=("book.exercise=1",),
)

_MONEYNESS = Study(
    "moneyness",
    "Example 2: moneyness",
    "A European call on the geometric mean of 50 assets. The paper does not state Example 2's real-world "
    "drift; we use 0.04, as its authors' configuration does.",
    _EUROPEAN_50,
    "book.strike",
    (
        _geometric(
            "K=90",
            90,
            _ALL,
            (-8.8e-3, 4.4e-2, -0.37, -0.52, 2.4e-2),
            (-7.1e-3, 3.7e-3, -0.077, -0.14, 1.7e-3),
            1.15,
        ),
        _geometric(
            "K=100",
            100,
            _ALL,
            (-7.4e-3, 1.3e-1, -0.63, -0.86, 6.8e-2),
            (-1.4e-2, 7.9e-3, -0.12, -0.19, 2.8e-3),
            1.15,
        ),
        _geometric(
            "K=110",
            110,
            _ALL,
            (-2.7e-2, 3.3e-1, -1.1, -1.5, 2.0e-1),
            (-4.1e-3, 2.7e-2, -0.20, -0.33, 1.0e-2),
            1.15,
        ),
    ),
    rebalances=10,
)

_VOLATILITY = Study(
    "volatility",
    "Example 2: volatility",
    "The European at-the-money call on 50 assets. For the delta hedge by the scheme of Huré, Pham and Warin "
    "the paper has variances of 2.0e-2 and 1.3e-1; [baselines.md](baselines.md) compares that scheme.",
    _EUROPEAN_50,
    "market.vol",
    (
        Case("vol 0.25", 0.25, _ALL, tabled=False),
        _geometric(
            "vol 0.5",
            0.5,
            _ALL,
            (-6.4e-3, 1.4e-2, -0.21, -0.30, 7.9e-3),
            (-5.2e-3, 1.4e-3, -0.068, -0.092, 7.7e-4),
            1.6,
        ),
        _geometric(
            "vol 0.75",
            0.75,
            _ALL,
            (-8.0e-2, 3.8e-2, -0.38, -0.60, 3.8e-2),
            (-8.0e-2, 2.3e-2, -0.26, -0.51, 4.4e-2),
            2.0,
        ),
    ),
    rebalances=100,
)

_EXERCISE = Study(
    "exercise",
    "Example 2: exercise rights",
    "The at-the-money call on 50 assets, with R exercise dates. A holder who may exercise only on "
    "rebalancing dates gives up value, which shows as a positive mean.",
    (*_EXAMPLE_2, "market.assets=50"),
    "book.exercise",
    (
        _geometric(
            "R=5",
            5,
            _ALL,
            (2.4e-2, 1.3e-1, -0.62, -0.90, 7.7e-2),
            (2.9e-2, 1.5e-2, -0.12, -0.21, 4.7e-3),
            1.15,
        ),
        _geometric(
            "R=20",
            20,
            _ALL,
            (7.5e-2, 1.3e-1, -0.53, -0.86, 8.2e-2),
            (9.1e-2, 3.5e-2, -0.093, -0.19, 5.7e-3),
            1.15,
        ),
        _geometric(
            "R=100",
            100,
            _ALL,
            (7.9e-2, 1.2e-1, -0.57, -0.83, 7.4e-2),
            (9.7e-2, 3.2e-2, -0.072, -0.18, 5.8e-3),
            1.15,
        ),
    ),
    rebalances=10,
)

_DIMENSION = Study(
    "dimension",
    "Example 2: dimension",
    "The at-the-money call with 100 exercise dates, on d assets. The paper's caption says N=10, but its "
    "delta variances are a tenth of those in its other tables at N=10, so we compare them at N=100.",
    _EXAMPLE_2,
    "market.assets",
    (
        _geometric(
            "d=1",
            1,
            _ALL,
            (4.1e-3, 1.0e-2, -0.16, -0.23, 4.7e-3),
            (1.4e-3, 2.6e-4, -0.015, -0.025, 9.9e-5),
            1.6,
        ),
        _geometric(
            "d=5",
            5,
            _ALL,
            (1.7e-3, 1.2e-2, -0.17, -0.23, 5.0e-3),
            (3.9e-3, 3.7e-4, -0.019, -0.033, 1.4e-4),
            1.6,
        ),
        _geometric(
            "d=20",
            20,
            _ALL,
            (1.5e-2, 1.4e-2, -0.17, -0.25, 6.4e-3),
            (1.7e-2, 1.6e-3, -0.019, -0.028, 1.7e-4),
            1.6,
        ),
        _geometric(
            "d=100",
            100,
            _ALL,
            (3.0e-2, 1.8e-2, -0.17, -0.25, 6.2e-3),
            (3.2e-2, 5.3e-3, -0.018, -0.033, 2.3e-4),
            1.6,
        ),
    ),
    rebalances=100,
)

_PORTFOLIO = Study(
    "portfolio",
    "Example 3: the portfolio",
    "25 trades on 20 assets: European and at the money (case 1); with 5 exercise dates and mixed strikes "
    "(case 2); and with 1 to 100 exercise dates (case 3). The hedge options are at the money and mature in "
    "two years. Four of the trades have no exact Greeks.\n\n"
    "Cases 2 and 3 turn on the exercise rule, and on the hedge options' strikes. To see by how much, add "
    "`hedge.exercise=any_date`, or the calls' own strike, `hedge.instrument_strike=150`.",
    (_TWO,),
    "experiment",
    (
        _portfolio(
            1, _ALL, (-2.6e-2, 2.7e-2, -0.30, -0.45, 1.7e-2), (-2.9e-4, 1.3e-3, -0.059, -0.072, 4.5e-4)
        ),
        _portfolio(2, _ALL, (-2.2e-3, 1.2e-1, -0.65, -1.0, 1.1e-1), (2.9e-2, 1.8e-2, -0.18, -0.31, 1.2e-2)),
        _portfolio(3, _ALL, (3.0e-2, 1.1e-1, -0.59, -0.93, 1.0e-1), (6.0e-2, 1.7e-2, -0.14, -0.26, 1.0e-2)),
    ),
    rebalances=2,
    exact=None,
)

STUDIES = {
    study.name: study
    for study in (_FIRST, _HESTON, _MONEYNESS, _VOLATILITY, _EXERCISE, _DIMENSION, _PORTFOLIO)
}
