"""A history of closes, as the options of `calibrate` describe it."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

from osmhedge.calibration import history as calibration
from osmhedge.files.histories.history import Reading, read_history
from osmhedge.files.notation.times import parse_window
from osmhedge.inputs.errors import Notify
from osmhedge.inputs.market import Market


@dataclass(frozen=True)
class History:
    path: Path
    window: str | None
    reading: Reading

    def market(self, rate: float, end: date | None, names: list[str] | None, notify: Notify) -> Market:
        closes = read_history(self.path, names, self.reading, until=end, window=self.window, notify=notify)
        returns = None if self.window is None else parse_window(self.window, closes.index)
        return calibration.calibrate(closes, rate, returns, notify=notify)
