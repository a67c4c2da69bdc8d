"""What the commands that work from a stored model share."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.inputs.errors import InputError, listing
from osmhedge.workflow.plan import input_files
from osmhedge.workflow.settings.composition import compose
from osmhedge.workflow.settings.hedge import read_settings
from osmhedge.workflow.settings.schema import Config
from osmhedge.workflow.summary import lines_text

if TYPE_CHECKING:
    from osmhedge.hedging.instruments.learned import Train
    from osmhedge.pricing.pricer import Pricer


def config_of(overrides: Sequence[str]) -> Config:
    if fixed := [text for text in overrides if text.lstrip("+~").startswith(("book", "market", "inputs"))]:
        raise InputError(f"{listing(fixed)} cannot apply: the book and the market are the stored model's")
    return Config.of(compose(overrides).values)


def inputs_of(config: Config, *paths: Path | None) -> list[Path]:
    """The files that a command reads: those among `paths`, which must be there, and those of its settings."""
    for path in filter(None, paths):
        if not path.exists():
            raise InputError(f"{path}: there is no such file")
    return [*filter(None, paths), *input_files(config, ["hedge"])]


def open_model(
    model: Path, config: Config, kept: Mapping[str, Any]
) -> tuple["Pricer", HedgeSettings, "Train"]:
    """The stored model, how to hedge it, and how to train hedge instruments if that is asked for."""
    from osmhedge.pricing.storage import load
    from osmhedge.workflow.stages import train_book

    pricer = load(model, device=config.device)
    return (
        pricer,
        read_settings({**config.hedge, **kept, "world": None}, pricer.market),
        partial(train_book, config, pricer.market, bounds=False),
    )


def titled(title: str, lines: Sequence[str]) -> str:
    return f"{title}\n{lines_text(lines)}" if lines else ""


def print_parts(*parts: str) -> None:
    print("\n\n".join(filter(None, parts)))
