"""The keys of a run's figures. MLflow groups its charts by the key up to its last slash."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from osmhedge.workflow.evaluation import Evaluation

_MOST_CURVES = 50
"""The most trades whose losses are logged by date. losses.csv has them all."""
_BEST = ("variance", "var95", "es99")


def figures(evaluation: "Evaluation") -> dict[str, float]:
    """The run's results as single numbers, by their MLflow keys. A sweep's objective is one of them."""
    tables = evaluation.tables
    metrics = {f"book/{name}": value for name, value in evaluation.book.items()}
    metrics["book/warnings"] = len(evaluation.warnings)
    if "risk" in tables:
        metrics |= {f"best/{measure}": evaluation.best_hedge[measure] for measure in _BEST}
    for table in ("risk", "trading"):
        for row in tables[table].to_dict("records") if table in tables else ():
            account = f"{row.pop('strategy')}.N{row.pop('rebalances')}"
            for measure, value in row.items():
                group = "uncertainty" if str(measure).endswith("_se") else table
                metrics[f"{group}/{measure}/{account}"] = value
    keys = metric_names(list(tables["prices"]["id"]))
    for name, row in tables["prices"].set_index("id").select_dtypes("number").to_dict("index").items():
        metrics |= {f"today/{column}/{keys[str(name)]}": x for column, x in row.items() if not math.isnan(x)}
    return metrics


def curves(evaluation: "Evaluation") -> Iterator[tuple[str, float, int]]:
    """The key, value and step of each point of a curve. A step counts dates from today, or rebalancings."""
    tables = evaluation.tables
    keys = metric_names(list(tables["prices"]["id"]))
    for name, fits in list(tables["losses"].groupby("id", sort=False))[:_MOST_CURVES]:
        for step, fit in enumerate(fits.to_dict("records")):
            yield from ((f"training/{x}/{keys[str(name)]}", fit[x], step) for x in ("loss", "residual"))
            yield f"log10 residual by date/{keys[str(name)]}", _log10(fit["residual"]), step
    for row in tables["risk"].to_dict("records") if "risk" in tables else ():
        yield from ((f"by rebalances/{x}/{row['strategy']}", row[x], row["rebalances"]) for x in _BEST)


def _log10(loss: float) -> float:
    """Losses are logged as logarithms, because MLflow's UI rounds the ticks of small numbers to 0."""
    return math.log10(max(loss, 1e-30))


def live_figures(logged: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    """What the fits logged as `LABEL/KEY`, as `KEY/LABEL`, so that each key has its group of charts."""
    for path, value in logged.items():
        label, _, key = path.rpartition("/")
        label, key = (re.sub(r"[^A-Za-z0-9 _-]", "_", text)[:100] for text in (label, key))
        if key in ("loss", "residual") or key.startswith("loss_"):
            yield f"log10 {key.removeprefix('loss_')}/{label}", _log10(value)
        else:
            yield f"{key}/{label}", value


def metric_names(ids: Sequence[str]) -> dict[str, str]:
    """Each id as MLflow accepts it. One that had to change gets its row number too, to stay distinct."""
    safe = {name: re.sub(r"[^A-Za-z0-9_-]", "_", name)[:100] for name in ids}
    return {name: name if key == name else f"{key}.{row}" for row, (name, key) in enumerate(safe.items(), 1)}
