"""What a backtest measured, and its storage."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs.atomic import atomic_folder
from osmhedge.inputs.errors import InputError

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
"""The levels of `BacktestResult.quantiles_by_date`."""

_FORMAT = 1

Array = NDArray[np.float64]


def premium_scale(gross_premium: float) -> float:
    """The divisor of relative amounts: the gross premium, or 1 if the book is worthless."""
    return gross_premium if gross_premium > 1e-12 else 1.0


class Stress(NamedTuple):
    """The result of one strategy in one stress, which is `vols`, `correlations` or `gap`."""

    stress: str
    strategy: str
    es95: float
    """The expected shortfall in money. It is NaN if the pricer had no finite value on the stressed paths."""
    es95_se: float
    outside_share: float


@dataclass(frozen=True, eq=False)
class BacktestResult:
    """Amounts are money, discounted to today, for S strategies, F frequencies, P paths and J trades."""

    settings: HedgeSettings
    strategies: tuple[str, ...]
    ids: tuple[str, ...]
    instrument_counts: tuple[int, ...]
    """The most options that each strategy holds at once."""
    gross_premium: float
    """Σ |quantity · price|, over the options."""
    net_premium: float
    """The money received for the book today: -Σ quantity · price."""
    pnl: Array
    """(S, F, P) The PnL at the longest maturity, after costs."""
    costs: Array
    """(S, F, P) The trading costs."""
    turnover: Array
    """(S, F, P) The value of all assets and options bought and sold, opening and closing included."""
    largest_position: Array
    """(S, F, P) The largest notional, |units| · spot, ever held in one asset or option. Not discounted."""
    dates: Array
    """(D,) When the hedged book was marked, in years."""
    mean_by_date: Array
    """(S, F, D) The mean PnL so far, with everything open marked at model prices."""
    quantiles_by_date: Array
    """(S, F, D, len(QUANTILES)) The quantiles of that PnL, over the first 4,096 paths."""
    exercise_counts: Array
    """(events, 5) The rows of `exercises`, with each trade as its position in the book."""
    outside: Array
    """(J,) The share of a sample of each live trade's states that lay outside its trained region."""
    outside_share: float
    """The share of that sample in which any live trade was outside its trained region."""
    hedge_vegas: tuple[float, ...]
    """For each strategy, the vega of the options that it buys today, for a rise of 1 in all vols."""
    stresses: tuple[Stress, ...] = ()
    """`worlds.stress.stressed` fills these in."""

    @property
    def rebalances(self) -> tuple[int, ...]:
        return self.settings.rebalances

    @property
    def paths(self) -> int:
        return self.pnl.shape[2]

    @property
    def scale(self) -> float:
        return premium_scale(self.gross_premium)

    @property
    def relative_pnl(self) -> Array:
        return self.pnl / self.scale

    @property
    def exercises(self) -> pd.DataFrame:
        """`rebalances, id, time, early, paths`: on how many paths each trade paid on each date.

        On the other paths it expired worthless. Under `any_date` every frequency has the same rows.
        """
        frame = pd.DataFrame(self.exercise_counts, columns=["rebalances", "id", "time", "early", "paths"])
        frame["id"] = pd.array([self.ids[int(trade)] for trade in frame["id"]], dtype="str")
        return frame.astype({"rebalances": int, "early": bool, "paths": int})

    def save(self, folder: str | Path) -> None:
        """Write `backtest.json` and `backtest.safetensors`, atomically."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: np.ascontiguousarray(v) for name, v in values.items() if isinstance(v, np.ndarray)}
        header = {name: value for name, value in values.items() if name not in arrays}
        header |= {"format": _FORMAT, "settings": self.settings.model_dump(mode="json")}
        with atomic_folder(folder) as draft:
            (draft / "backtest.json").write_text(json.dumps(header, indent=1), encoding="utf-8")
            (draft / "backtest.safetensors").write_bytes(save(arrays))

    @classmethod
    def load(cls, folder: str | Path) -> "BacktestResult":
        try:
            header = json.loads(Path(folder, "backtest.json").read_text(encoding="utf-8"))
            if (version := header.pop("format")) != _FORMAT:
                raise ValueError(f"its format is {version}, and this release reads {_FORMAT}")
            values: dict[str, Any] = load_file(Path(folder, "backtest.safetensors"))
            values |= {name: tuple(v) if isinstance(v, list) else v for name, v in header.items()}
            values["settings"] = HedgeSettings(**header["settings"])
            values["stresses"] = tuple(Stress(*row) for row in header["stresses"])
            return cls(**values)
        except (OSError, ValueError, KeyError, TypeError, AttributeError, SafetensorError) as error:
            raise InputError(f"{folder} holds no usable backtest ({error}). Run the hedge again.") from None
