"""What a run has found, in a form that needs no torch."""

from dataclasses import dataclass
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Evaluation:
    """What the terminal and MLflow are told."""

    tables: dict[str, pd.DataFrame]
    """The result tables, by the name of their file. There is no `risk` without a backtest."""
    book: dict[str, float]
    """Figures for the whole book."""
    warnings: tuple[str, ...]

    @property
    def best_hedge(self) -> dict[Any, Any]:
        """The row of the risk table with the least variance."""
        return min(self.tables["risk"].to_dict("records"), key=lambda row: row["variance"])
