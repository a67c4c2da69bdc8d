"""The destinations of a run's results. Importing it does not import torch."""

from pathlib import Path

from osmhedge.inputs.book import Note
from osmhedge.workflow.outputs import kinds
from osmhedge.workflow.outputs.destination import Destination
from osmhedge.workflow.plan import Plan


def of_run(
    plan: Plan, out: Path, backtest: bool = True, force: bool = False, has_log: bool = False
) -> Destination:
    """Where a run writes. With `has_log` the log is one of the results, which a failed run leaves alone."""
    names = [*_evaluated(plan, backtest), *kinds.MODEL, *kinds.CONFIGS, *(kinds.BACKTEST if backtest else ())]
    names += [kinds.LOG] * has_log
    return Destination(out, kinds.RUN, names, plan.inputs, force)


def of_stage(plan: Plan, results: Path) -> Destination:
    """Where the pipeline's last stage writes. The model and the backtest belong to the earlier stages."""
    return Destination(results, kinds.EVALUATION, kinds.EVALUATION.files, plan.inputs, None)


def _evaluated(plan: Plan, backtest: bool) -> list[str]:
    has_notes = any(isinstance(trade, Note) for trade in plan.book.trades)
    parts = (kinds.OF_NOTES, has_notes), (kinds.OF_SMILES, plan.market.smiles), (kinds.OF_HEDGES, backtest)
    priced = [name for name in kinds.PRICED if not (plan.for_today and name in kinds.REPORT)]
    return [*priced, *(name for names, is_written in parts if is_written for name in names)]
