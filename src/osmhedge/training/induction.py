"""The backward induction as a Lightning fit: an epoch is a date, and a batch is an optimiser step."""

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
from osmhedge.training.failure import TrainingFailed, TrainingStopped
from osmhedge.training.journal import Journal
from osmhedge.training.solver import DateTask, HasLosses, Scheme

_MOST_LOGGED = 128
"""By default, about so many steps of a date are logged at most."""


class Induction(lightning.LightningModule):
    """Fits the dates of `scheme` that are not in `done`, and appends their results to it.

    It logs `loss`, its terms `loss_price`, `loss_delta` and `loss_gamma`, and `date`, in years.
    """

    def __init__(self, scheme: Scheme, names: Sequence[str], done: list[Tensors], log_every: int) -> None:
        """`log_every` is the Trainer's `log_every_n_steps`, or 0 if nobody reads the losses."""
        super().__init__()
        self.automatic_optimization = False
        self.scheme, self.names, self.done, self._log_every = scheme, names, done, log_every
        self._task: DateTask | None = None
        self._improving, self._steps = True, 0

    def configure_optimizers(self) -> None:
        """Each date's task brings its own."""

    def on_train_epoch_start(self) -> None:
        with self._named_failure():
            self._task, self._improving = self.scheme.start(self.done), True

    def on_train_batch_start(self, batch: int, batch_idx: int) -> int | None:
        return None if self._improving else -1

    def training_step(self, batch: int) -> None:
        assert self._task is not None
        with self._named_failure():
            self._improving = self._task.step() and batch + 1 < self.scheme.most_steps
        self._steps += 1
        if self._log_every and self._steps % self._log_every == 0:
            self.log("date", self.scheme.times[len(self.done)])
            if isinstance(self._task, HasLosses):
                terms = {f"loss_{name}": value for name, value in self._task.losses().items()}
                self.log_dict({"loss": sum(terms.values()), **terms})

    def on_train_epoch_end(self) -> None:
        assert self._task is not None
        if self._improving:  # The Trainer was stopped within this date.
            return
        result = {name: tensor.detach().cpu().contiguous() for name, tensor in self._task.result().items()}
        finite = result["loss"].isfinite().tolist()
        if not all(finite):
            trades = self.scheme.trades_at(len(self.done)) or range(len(self.names))
            raise self._failure([self.names[j] for j, good in zip(trades, finite, strict=True) if not good])
        self.done.append(result)

    @contextmanager
    def _named_failure(self) -> Iterator[None]:
        """Numbers that are not finite stop a factorisation before there is a loss to look at."""
        try:
            yield
        except (torch.linalg.LinAlgError, FloatingPointError) as error:
            raise self._failure(self.names) from error

    def _failure(self, names: Sequence[str]) -> TrainingFailed:
        return TrainingFailed(
            f"The loss of trade {', '.join(map(repr, names))} is not finite at the date "
            f"t={self.scheme.times[len(self.done)]:.6g}. Check that its payoff and the driver stay finite "
            "over the spots that this market reaches."
        )


class _Checkpoint(lightning.Callback):
    def __init__(self, done: list[Tensors], keep: Callable[[int, Tensors], None]) -> None:
        self._done, self._keep, self._kept = done, keep, len(done)

    def on_train_epoch_start(self, trainer: lightning.Trainer, pl_module: lightning.LightningModule) -> None:
        for index in range(self._kept, len(self._done)):
            self._keep(index, self._done[index])
        self._kept = len(self._done)

    on_train_end = on_train_epoch_start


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
        self._journal = journal

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        # The epoch only counts the dates, and a step that logs nothing still has one.
        if values := {key: float(value) for key, value in metrics.items() if key != "epoch"}:
            self._journal.add(step or 0, values)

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
    if len(done) == len(scheme.times):
        return
    options = dict(options)
    callbacks = list(options.pop("callbacks", ()))
    log_every = options.pop("log_every_n_steps", None) or max(1, scheme.most_steps // _MOST_LOGGED)
    induction = Induction(scheme, names, done, log_every if callbacks or journal else 0)

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    with _quiet_lightning(options.get("profiler") is not None):
        trainer = lightning.Trainer(
            accelerator="cuda" if device.type == "cuda" else "cpu",
            devices=[device.index or 0] if device.type == "cuda" else 1,
            # Named, so that Lightning takes no SLURM allocation for a distributed job of its own.
            plugins=[LightningEnvironment()],
            max_epochs=len(scheme.times) - len(done),
            callbacks=[_Checkpoint(done, keep), _CallersSigterm(), *callbacks],
            logger=_JournalLogger(journal) if journal else False,
            log_every_n_steps=log_every,
            enable_checkpointing=has(Checkpoint),
            enable_progress_bar=has(ProgressBar),
            enable_model_summary=False,
            **options,
        )
        try:
            trainer.fit(induction, range(scheme.most_steps))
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
            warnings.filterwarnings("ignore", message=".*(configure_optimizers|LeafSpec).*")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for number, handler in handlers.items():
            if handler is not None:
                signal.signal(number, handler)


def _handlers() -> dict[signal.Signals, Any]:
    """Those that Lightning replaces, which only the main thread can."""
    is_main = threading.current_thread() is threading.main_thread()
    return {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if is_main}
