"""The command line. Each command imports what it needs, so that help and refusals come at once."""

import sys
from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from osmhedge import __version__
from osmhedge.runtime.startup import prepare_process
from osmhedge.workflow.errors import exit_status

if TYPE_CHECKING:
    from osmhedge.files.histories.history import Reading

_OVERRIDES = """\
overrides, as KEY=VALUE:
  seed=0  grid.steps=100  bounds=true  device=auto  trainer=default|cpu|gpu  callbacks=none|device_stats
  solver=fast|accurate|paper|rdbdp|chen_wan
  experiment=geometric|heston|portfolio_case1|portfolio_case2|portfolio_case3|call|max_call
  hedge.paths=8192  hedge.rebalances=[10,25,100]  hedge.exercise=any_date|rebalance_dates
  hedge.asset_cost=0  hedge.option_cost=0  hedge.max_instruments=K  hedge.instruments=FILE
  hedge.risk_aversion=20  hedge.world=FILE draws the paths from another market or a history
  parallel.workers=auto  parallel.scheduler=ADDRESS  cache.dir=DIR  tracking.enabled=true
  book.ignore_columns=[a,b] prices the book without columns that would be refused
  market.repair_correlation=true uses the nearest valid correlation matrix"""
_SWEEP = f"""\
A list of values makes one job for each, and several lists one for each combination:
  osmhedge sweep --out sweep experiment=geometric market.assets=1,5,20 book.strike=90,110
hydra/launcher=joblib runs jobs side by side, and hydra/launcher=submitit_slurm on SLURM.

{_OVERRIDES}"""
_REPLAY_OVERRIDES = """\
overrides, as KEY=VALUE. Those of the run that made the model do not apply:
  hedge.strategies=[delta,cost_aware]  hedge.max_instruments=K  hedge.instruments=FILE
  hedge.asset_cost=0  hedge.option_cost=0  hedge.replay_every=1  hedge.replay_start=DATE"""
_TICKET_OVERRIDES = """\
overrides, as KEY=VALUE. They replace those of the run that made the model, and hedge=default all of them:
  hedge.instruments=FILE  hedge.max_instruments=K  hedge.asset_cost=0  hedge.option_cost=0
  hedge.risk_aversion=20  hedge.share_lot=N  hedge.option_lot=N  hedge.share_limit=X  hedge.option_limit=X"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    parser = _parser()
    # Overrides may stand anywhere among the options.
    options, extras = parser.parse_known_args(arguments)
    if unknown := [text for text in extras if text.startswith("-") or "overrides" not in options]:
        options.parser.error(f"unrecognized arguments: {' '.join(unknown)}")
    options.overrides = [*getattr(options, "overrides", ()), *extras]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    prepare_process()
    return exit_status(lambda: options.action(options))


def _run(options: Namespace) -> None:
    from osmhedge.workflow.outputs.runs import of_run
    from osmhedge.workflow.plan import choose_files, plan_of, results_in
    from osmhedge.workflow.settings.composition import compose
    from osmhedge.workflow.settings.project import Project
    from osmhedge.workflow.summary import book_summary

    project, backtest = (
        Project.here(options.config_dir, options.config_name),
        options.command in ("run", "sweep"),
    )
    overrides, files = options.overrides, (options.book, options.market)
    if options.multirun and not options.cfg:
        from osmhedge.workflow.sweep import sweep

        if options.command == "mark" or options.start is not None:
            options.parser.error("a sweep trains each job afresh, so -m goes with neither mark nor --from")
        sweep(overrides, options.out, *files, options.force, project, backtest)
        return
    composition = compose(overrides, project, options.out)
    choose_files(composition, project, *files)
    if options.cfg:
        print(composition.shown(options.cfg, options.resolve), end="")
        return
    plan = replace(
        plan_of(composition, overrides), for_today=options.command == "mark", start=results_in(options.start)
    )
    out = options.out or Path(composition.hydra.runtime.output_dir)
    destination = of_run(plan, out, backtest, options.force, has_log=options.out is not None)
    destination.check()
    print(f"{book_summary(plan.book, plan.market)}\n", flush=True)
    from osmhedge.workflow.commands.runs import run

    _, summary = run(plan, composition, destination, backtest)
    print(summary)


def _calibrate(options: Namespace) -> None:
    from osmhedge.workflow.commands.calibrate import calibrate

    history = (options.history, options.rate, options.out, options.window, _reading(options))
    quotes = (options.quotes, options.model, options.exercise)
    calibrate(
        *history, options.until, options.assets, *quotes, options.force, options.spots, options.dividends
    )


def _replay(options: Namespace) -> None:
    from osmhedge.workflow.commands.replay import replay

    replay(options.model, options.history, _reading(options), options.out, options.overrides, options.force)


def _ticket(options: Namespace) -> None:
    from osmhedge.workflow.commands.ticket import Desk, ticket

    market = (options.at, options.spots, options.history, _reading(options))
    desk = Desk(*market, options.holdings, options.ignore_columns, options.exercised, options.status)
    ticket(options.model, desk, options.strategy, options.out, options.overrides, options.force)


def _reading(options: Namespace) -> "Reading":
    from osmhedge.files.histories.history import Reading

    return Reading(options.date_order, options.column, options.jumps)


def _init(options: Namespace) -> None:
    from osmhedge.workflow.commands.scaffold import init

    init(options.folder, options.book, options.market, options.ignore_columns, options.force)
    print(f"In {options.folder}, edit inputs/book.csv and inputs/market.yaml, and run `dvc repro`.")


def _cache(options: Namespace) -> None:
    from osmhedge.workflow.settings.composition import compose
    from osmhedge.workflow.settings.project import Project
    from osmhedge.workflow.settings.schema import Config
    from osmhedge.workflow.summary import cache_summary

    folder = Config.of(compose(options.overrides, Project.here()).values).cache.folder
    from osmhedge.training.cache import Cache

    if options.verb == "clear":
        print(f"Removed {Cache(folder).clear():,} entries from {folder}")
    else:
        print(cache_summary(Cache(folder).entries(), folder))


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="osmhedge",
        description="Prices, Greeks and hedging risk for books of multi-asset European and Bermudan options.",
        epilog="To try it on the example book: osmhedge run --out out",
    )
    parser.add_argument("--version", action="version", version=f"osmhedge {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, action: Callable[[Namespace], None], does: str, overrides: str = ""
    ) -> ArgumentParser:
        subparser = commands.add_parser(
            name, help=does, description=does, epilog=overrides, formatter_class=RawDescriptionHelpFormatter
        )
        subparser.set_defaults(action=action, parser=subparser)
        if name == "cache":
            subparser.add_argument("verb", choices=("list", "clear"))
        else:
            subparser.add_argument(
                "--force",
                action="store_true",
                help="replace files that osmhedge did not write, or that were edited",
            )
        if overrides:
            subparser.add_argument("overrides", nargs="*", default=[], metavar="OVERRIDE", help="see below")
        return subparser

    for runner in (
        command("run", _run, "price a book, backtest its hedges, and write the report", _OVERRIDES),
        command("price", _run, "today's prices and Greeks, with no backtest", _OVERRIDES),
        command("mark", _run, "the same sooner, with a model that holds for today only", _OVERRIDES),
        command("sweep", _run, "one run for each combination of overrides", _SWEEP),
    ):
        _add_inputs(runner)
        runner.add_argument(
            "--from", dest="start", type=Path, metavar="DIR", help="an earlier --out, to start from"
        )
        _add_hydra_flags(runner, runner.prog.endswith("sweep"))
    _add_calibrate(
        command("calibrate", _calibrate, "a market file from closing prices, option quotes, or both")
    )
    _add_replay(command("replay", _replay, "hedge a stored model along a history", _REPLAY_OVERRIDES))
    _add_ticket(command("ticket", _ticket, "what to buy, sell and exercise now", _TICKET_OVERRIDES))
    init = command("init", _init, "lay out a DVC project for your own book")
    init.add_argument("folder", type=Path, metavar="DIR")
    _add_inputs(init)
    _add_ignored(init, "book")
    command(
        "cache", _cache, "list or clear the trained networks that are kept", "overrides:\n  cache.dir=DIR"
    )
    return parser


def _add_inputs(parser: ArgumentParser) -> None:
    parser.add_argument("--book", type=Path, metavar="FILE", help="one trade a row (default: the example)")
    parser.add_argument("--market", type=Path, metavar="FILE", help="YAML (default: the example)")


def _add_hydra_flags(parser: ArgumentParser, is_sweep: bool) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the folder for the results (default: Hydra's, by the time)"
    )
    parser.add_argument(
        "-m", "--multirun", action="store_true", default=is_sweep, help="one job for each value in a list"
    )
    parser.add_argument(
        "-c", "--cfg", choices=("job", "hydra", "all"), help="show the config, and do not run"
    )
    parser.add_argument("--resolve", action="store_true", help="with --cfg, resolve the interpolations")
    parser.add_argument(
        "-cd", "--config-dir", type=Path, metavar="DIR", help="configs to search before conf/"
    )
    parser.add_argument("-cn", "--config-name", default="config", metavar="NAME", help="the primary config")


def _add_ignored(parser: ArgumentParser, table: str) -> None:
    parser.add_argument(
        "--ignore-columns",
        type=lambda text: [name.strip() for name in text.split(",") if name.strip()],
        default=[],
        metavar="A,B",
        help=f"of the {table}, if they are refused",
    )


def _add_out(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")


def _add_model(parser: ArgumentParser) -> None:
    parser.add_argument("--model", type=Path, required=True, metavar="DIR", help="model/ of an earlier run")


def _add_history(parser: ArgumentParser, purpose: str = "") -> None:
    """Add --history and its reading options. It is optional where a `purpose` says what it adds."""
    text = f"closing prices by date{purpose}"
    parser.add_argument("--history", type=Path, required=not purpose, metavar="FILE", help=text)
    parser.add_argument("--date-order", choices=("dmy", "mdy"), help="if the dates do not settle it")
    parser.add_argument("--column", metavar="NAME", help="the heading of the closes, if it is not found")
    parser.add_argument("--jumps", choices=("real", "splits"), help="what moves that look like splits are")


def _add_calibrate(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--quotes", type=Path, nargs="+", action="extend", default=[], metavar="FILE", help="option chains"
    )
    parser.add_argument("--model", choices=("local_vol", "heston"), help="for quotes (default: local_vol)")
    parser.add_argument("--exercise", choices=("european", "american"), help="of the quoted options")
    parser.add_argument(
        "--dividends", type=Path, metavar="FILE", help="known dividends: asset, ex_date, amount"
    )
    parser.add_argument(
        "--spots", type=Path, metavar="FILE", help="asset,spot rows, in place of the files' own"
    )
    _add_history(parser, ", for correlations, and vols where there are no quotes")
    parser.add_argument("--rate", help="continuously compounded: 0.04 or 4%% (default: from the quotes)")
    parser.add_argument(
        "--window", help="the latest returns to use: a count (250), a tenor (1Y) or a first date"
    )
    parser.add_argument("--until", metavar="DATE", help="the valuation date, where the history ends")
    parser.add_argument("--assets", metavar="A,B", help="the assets to keep (default: all)")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the market file to write")


def _add_replay(parser: ArgumentParser) -> None:
    _add_model(parser)
    _add_history(parser)
    _add_out(parser)


def _add_ticket(parser: ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument("--at", required=True, metavar="WHEN", help="years (0.25), a tenor (3M) or a date")
    parser.add_argument(
        "--spots", type=Path, required=True, metavar="FILE", help="asset,spot rows, or a history"
    )
    _add_history(parser, ", for the status of notes and barriers")
    parser.add_argument(
        "--holdings", type=Path, metavar="FILE", help="instrument,held rows, or the last ticket"
    )
    _add_ignored(parser, "holdings")
    parser.add_argument(
        "--status",
        action="append",
        default=[],
        metavar="ID[:NAME=VALUE,...]",
        help="a trade that is alive, and how it differs from the book, as in phoenix:knocked_in=yes",
    )
    parser.add_argument(
        "--exercised", action="append", default=[], metavar="IDS", help="already exercised or called, as a,b"
    )
    parser.add_argument(
        "--strategy", help="default: cost_aware if there are costs, else the sparse or fullest one"
    )
    _add_out(parser)
