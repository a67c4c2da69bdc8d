"""A whole run in one process."""

import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from osmhedge.workflow.evaluation import Evaluation
from osmhedge.workflow.job_log import LOG, job_log, write_configs
from osmhedge.workflow.outputs import kinds
from osmhedge.workflow.outputs.destination import Destination
from osmhedge.workflow.plan import Plan
from osmhedge.workflow.settings.composition import Composition
from osmhedge.workflow.settings.hedge import remember
from osmhedge.workflow.summary import book_summary, run_summary
from osmhedge.workflow.tracking.tracker import Opening, tracking


def run(
    plan: Plan,
    composition: Composition,
    out: Destination,
    backtest: bool = True,
    progress: bool = True,
    parent_run: str | None = None,
) -> tuple[Evaluation, str]:
    """Run the stages, replace the results in `out` if all succeed, and tell MLflow.

    Returns the results, and their summary for the terminal.
    """
    seconds: dict[str, float] = {}

    @contextmanager
    def timed(stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        seconds[stage] = time.perf_counter() - start
        tracker.log_seconds(stage, seconds[stage])
        LOG.info("The stage %s took %.1f s.", stage, seconds[stage])

    with ExitStack() as stack:
        copy = stack.enter_context(TemporaryDirectory(prefix="osmhedge-"))
        tracker = stack.enter_context(tracking(Opening.of(plan, parent_run)))
        from osmhedge.workflow import stages  # torch loads while MLflow does.

        # These calls are quick, and refuse bad settings before any training. No path is drawn yet.
        stages.solver_of(plan.config)
        stages.callbacks_of(plan.config)
        scenarios = stages.simulate(plan) if backtest else None
        with (
            out.draft() as draft,
            job_log(composition, draft if kinds.LOG in out.names else out.folder),
        ):
            LOG.info("\n".join([book_summary(plan.book, plan.market), *plan.notes]))
            write_configs(composition, draft)
            with timed("train"):
                pricer = stages.train(plan, progress, tracker)
            pricer.save(draft / "model")
            remember(plan.hedge, draft / "model")
            result = None
            if scenarios is not None:
                with timed("hedge"):
                    result = stages.hedge(plan, pricer, scenarios, progress)
                result.save(draft / "backtest")
            with timed("evaluate"):
                evaluation = stages.evaluate(plan, pricer, result, draft)
            LOG.info(summary := run_summary(evaluation, out.folder, seconds, not plan.for_today))
            if tracker:
                # Another run may replace `out` at any moment, so MLflow gets this run's files from a copy.
                shutil.copytree(draft, copy, dirs_exist_ok=True, ignore=shutil.ignore_patterns("backtest"))
        tracker.log_results(plan, evaluation, Path(copy))
    return evaluation, summary
