"""Running an `Induction` in a Lightning Trainer, which leaves the caller's logs and signals as they were."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as lightning
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.loggers import Logger

from osmhedge.inputs.errors import listing
from osmhedge.pricing.record import Tensors
from osmhedge.training.failure import TrainingStopped
from osmhedge.training.induction import Induction
from osmhedge.training.journal import Journal
from osmhedge.training.solver import Scheme

_MOST_LOGGED = 128
"""By default, about so many steps of a date are logged at most."""


class _CallersSigterm(lightning.Callback):
    """Lightning ends a fit on SIGTERM. A caller that handles it, as submitit does, decides alone."""

    def __init__(self) -> None:
        self._handler = _handlers().get(signal.SIGTERM)

    def on_train_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        if self._handler not in (None, signal.SIG_DFL):
            signal.signal(signal.SIGTERM, self._handler)


class _JournalLogger(Logger):
    name, version = "osmhedge", 0

    def __init__(self, journal: Journal) -> None:
        super().__init__()
        # A trade that is trained again goes on counting its steps.
        self._journal, self._first = journal, journal.entries[-1][0] + 1 if journal.entries else 0

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        # The epoch only counts the dates, and a step that logs nothing still has one.
        if values := {key: float(value) for key, value in metrics.items() if key != "epoch"}:
            self._journal.add(self._first + (step or 0), values)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The caller has the settings."""


def induce(
    scheme: Scheme,
    names: Sequence[str],
    done: list[Tensors],
    keep: Callable[[int, Tensors], None],
    device: torch.device,
    options: Mapping[str, Any],
    journal: Journal | None,
) -> None:
    """Complete `done`. `keep` gets each date's index and result as soon as it is finished.

    `options` are further arguments of the Trainer. `journal` gets what is logged.
    """
    options = dict(options)
    callbacks = list(options.pop("callbacks", ()))
    log_every = options.pop("log_every_n_steps", None) or max(1, scheme.most_steps // _MOST_LOGGED)
    induction = Induction(scheme, names, done, keep, log_every if callbacks or journal else 0)

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    with _quiet_lightning(options.get("profiler") is not None):
        trainer = lightning.Trainer(
            accelerator="cuda" if device.type == "cuda" else "cpu",
            devices=[device.index or 0] if device.type == "cuda" else 1,
            # Named, so that Lightning takes no SLURM allocation for a distributed job of its own.
            plugins=[LightningEnvironment()],
            max_epochs=len(scheme.times) - len(done),
            callbacks=[_CallersSigterm(), *callbacks],
            logger=_JournalLogger(journal) if journal else False,
            log_every_n_steps=log_every,
            enable_checkpointing=has(Checkpoint),
            enable_progress_bar=has(ProgressBar),
            enable_model_summary=False,
            check_val_every_n_epoch=scheme.dates_a_validation,
            num_sanity_val_steps=0,
            inference_mode=False,
            **options,
        )
        try:
            trainer.fit(induction)
        except SystemExit as end:
            # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel too.
            if isinstance(end.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            # It gives SIGTERM the status of a success.
            if trainer.received_sigterm:
                raise SystemExit(128 + signal.SIGTERM) from None
            raise
    if len(done) < len(scheme.times):
        raise TrainingStopped(
            f"A callback or trainer.max_time stopped the training of {listing(names)} after {len(done)} of "
            f"{len(scheme.times)} dates, and a price needs them all. The cache keeps the finished dates."
        )


@contextmanager
def _quiet_lightning(is_profiled: bool) -> Iterator[None]:
    """Silence its start-up notes, and undo its changes to the handling of signals."""
    logging.getLogger("pytorch_lightning.profilers").setLevel(logging.INFO if is_profiled else logging.NOTSET)
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    handlers = _handlers()
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            warnings.filterwarnings("ignore", message=".*LeafSpec.*")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for number, handler in handlers.items():
            if handler is not None:
                signal.signal(number, handler)


def _handlers() -> dict[signal.Signals, Any]:
    """The signal handlers that Lightning replaces, which it can only on the main thread."""
    is_main = threading.current_thread() is threading.main_thread()
    return {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}
