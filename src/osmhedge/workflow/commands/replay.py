"""The command that hedges a stored model along a history."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from osmhedge.files.histories.history import Reading, read_settlements
from osmhedge.files.tables.output import write_table
from osmhedge.workflow.commands.stored import config_of, inputs_of, open_model, print_parts, titled
from osmhedge.workflow.outputs import kinds
from osmhedge.workflow.outputs.destination import Destination
from osmhedge.workflow.settings.hedge import inherited
from osmhedge.workflow.summary import table_text

_TRADING = ("instruments", "max_instruments", "asset_cost", "option_cost", "share_limit", "option_limit")


def replay(
    model: Path, history: Path, reading: Reading, out: Path, overrides: Sequence[str], force: bool
) -> None:
    config = config_of(overrides)
    page = "replay.html" if (out / "prices.csv").exists() else "report.html"  # A run keeps its own report.
    kind = kinds.replay(page)
    destination = Destination(out, kind, kind.files, inputs_of(config, history), force)
    destination.check()
    pricer, settings, train = open_model(model, config, {})
    market, notes = pricer.market, list[str]()
    closes = read_settlements(
        history,
        settings.assets(pricer.book, market),
        market.valuation_date,
        reading,
        optional=tuple(market.other_factors),
        since=settings.replay_start,
        notify=notes.append,
    ).closes
    if unused := [f"hedge.{key}" for key in inherited(model, overrides) if key in _TRADING]:
        notes.append(
            f"The model's run had set {', '.join(unused)}. A replay takes only the settings given to it."
        )
    from osmhedge.hedging.replay import replay as along
    from osmhedge.report.replay import write_replay_report
    from osmhedge.runtime.devices import one_thread

    with destination.draft() as draft, one_thread():
        replayed = along(pricer, settings.with_cost_aware(market), closes, train=train)
        replayed = replace(replayed, notes=(*notes, *replayed.notes))
        write_table(replayed.pnl, draft / "pnl.csv")
        write_table(replayed.summary, draft / "replay_summary.csv")
        write_table(replayed.explanation, draft / "explanation.csv")
        write_table(replayed.realised, draft / "realised.csv")
        write_replay_report(pricer, replayed, draft, page)
    sources = replayed.explanation.pivot_table("pnl", "source", "strategy", "sum", sort=False).reset_index()
    vols = replayed.realised[replayed.realised["measure"] == "vol"][["asset", "model", "realised"]]
    print_parts(
        titled("Warnings", replayed.warnings),
        f"PnL on {replayed.states.index[-1].date()}\n{table_text(replayed.summary, 4)}",
        f"Where it came from\n{table_text(sources.round(2), 4)}",
        f"Vols\n{table_text(vols, 3)}",
        titled("Notes", [*replayed.findings, *replayed.notes]),
        f"Results are in {out}. Open {out / page}",
    )
