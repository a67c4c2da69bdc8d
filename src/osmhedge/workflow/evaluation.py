"""What a run has found, in a form that needs no torch."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Evaluation:
    """What the terminal and MLflow are told."""

    tables: dict[str, pd.DataFrame]
    """By the name of their file. There is no `risk` without a backtest."""
    book: dict[str, float]
    """Figures for the whole book."""
    warnings: tuple[str, ...]
