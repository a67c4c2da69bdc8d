"""The keys of a run's figures. MLflow groups its charts by the key up to its last slash."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from osmhedge.workflow.evaluation import Evaluation

_MOST_CURVES = 50
"""Trades whose losses are logged by date. losses.csv has them all."""
_BEST = ("variance", "var95", "es99")


def figures(evaluation: "Evaluation") -> dict[str, float]:
    """Each single figure of a run. A sweep's objective is one of these."""
    tables = evaluation.tables
    found = {f"book/{name}": value for name, value in evaluation.book.items()}
    found["book/warnings"] = len(evaluation.warnings)
    if "risk" in tables:
        best = min(tables["risk"].to_dict("records"), key=lambda row: row["variance"])
        found |= {f"best/{measure}": best[measure] for measure in _BEST}
    for table in ("risk", "trading"):
        for row in tables[table].to_dict("records") if table in tables else ():
            account = f"{row.pop('strategy')}.N{row.pop('rebalances')}"
            for measure, value in row.items():
                found[f"{'uncertainty' if str(measure).endswith('_se') else table}/{measure}/{account}"] = (
                    value
                )
    keys = metric_names(list(tables["prices"]["id"]))
    for name, row in tables["prices"].set_index("id").select_dtypes("number").to_dict("index").items():
        found |= {
            f"today/{column}/{keys[str(name)]}": value for column, value in row.items() if value == value
        }
    return found


def curves(evaluation: "Evaluation") -> Iterator[tuple[str, float, int]]:
    """Key, value and step. The step counts the dates from today, or is the number of rebalancings."""
    tables = evaluation.tables
    keys = metric_names(list(tables["prices"]["id"]))
    for name, fits in list(tables["losses"].groupby("id", sort=False))[:_MOST_CURVES]:
        for step, fit in enumerate(fits.to_dict("records")):
            yield from ((f"training/{x}/{keys[str(name)]}", fit[x], step) for x in ("loss", "residual"))
            yield f"log10 residual by date/{keys[str(name)]}", _log10(fit["residual"]), step
    for row in tables["risk"].to_dict("records") if "risk" in tables else ():
        yield from ((f"by rebalances/{x}/{row['strategy']}", row[x], row["rebalances"]) for x in _BEST)


def _log10(loss: float) -> float:
    """The UI rounds small ticks to 0, so its curves need logarithms."""
    return math.log10(max(loss, 1e-30))


def live_figures(logged: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    """What the fits logged as `LABEL/KEY`, with a group of charts for each key."""
    for path, value in logged.items():
        label, _, key = path.rpartition("/")
        label, key = (re.sub(r"[^A-Za-z0-9 _-]", "_", text)[:100] for text in (label, key))
        if key == "loss" or key.startswith("loss_"):
            yield f"log10 {key.removeprefix('loss_')}/{label}", _log10(value)
        else:
            yield f"{key}/{label}", value


def metric_names(ids: Sequence[str]) -> dict[str, str]:
    """Each id as MLflow accepts it. One that had to change gets its row number too, to stay distinct."""
    safe = {name: re.sub(r"[^A-Za-z0-9_-]", "_", name)[:100] for name in ids}
    return {name: name if key == name else f"{key}.{row}" for row, (name, key) in enumerate(safe.items(), 1)}
