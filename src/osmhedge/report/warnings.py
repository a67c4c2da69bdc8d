"""The warnings on a backtest. Importing this does not import the figures' libraries."""

from collections.abc import Iterator

from osmhedge.hedging.result import BacktestResult
from osmhedge.report.words import count, percent

_FEW_PATHS = 2000
_OFTEN_OUTSIDE = 0.01


def backtest_warnings(result: BacktestResult) -> Iterator[str]:
    if result.paths < _FEW_PATHS:
        yield (
            f"With only {count(result.paths, 'path')}, VaR and ES rest on few outcomes, and their "
            "standard errors may be too small. Raise hedge.paths."
        )
    if result.outside_share > _OFTEN_OUTSIDE:
        yield (
            f"In {percent(result.outside_share, 2)} of the backtest's states some trade lay outside its "
            f"trained region, most often {result.ids[int(result.outside.argmax())]}. Greeks there are "
            "extrapolated, so the hedges may look worse than they are."
        )
