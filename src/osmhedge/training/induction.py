"""The backward induction of the One Step Malliavin scheme, as a Lightning module. An epoch is a date.

Going back from maturity, let V be the value at the later date: the payoff where the holder exercises, or else
that date's price network. Let X′ end a step from the state x, and let D be the discount. The networks for the
price φ, the delta ψ and the gamma χ minimise the mean, over states and steps, of

    loss_price = (φ(x) - D·V(X′))²
    loss_delta = (e·ψ(x) - D·e·∇ₓV(X′))²
    loss_gamma = (e·χ(x)·δ - D·e·(∇V(X′₊) - ∇V(X′₋))/2)²

with a weight on each. Here e is a random direction, and X′₊ and X′₋ end two mirrored steps that are 2δ apart.
The right-hand sides are the labels. Each date's `Fitter` draws them, and computes these losses.
`dense.paper` has the form in which the paper trains them.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as lightning
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.data import DataLoader, IterableDataset

from osmhedge.pricing.record import Tensors
from osmhedge.training.failure import TrainingFailed
from osmhedge.training.solver import Scheme


class Induction(lightning.LightningModule):
    """The module fits the dates of `scheme` that are not in `done`. `networks` are the current date's.

    It logs `loss` with its three terms, the out-of-sample `residual`, and `date`, in years.
    """

    def __init__(
        self,
        scheme: Scheme,
        names: Sequence[str],
        done: list[Tensors],
        keep: Callable[[int, Tensors], None],
        log_every: int,
    ) -> None:
        """`keep` gets each date's index and result. With a `log_every` of 0 nothing is logged."""
        super().__init__()
        self.automatic_optimization = False
        self.scheme, self.names, self.done, self._keep, self._log_every = scheme, names, done, keep, log_every

    def configure_optimizers(self) -> Optimizer:
        """Start each epoch's date: label its states from the later networks, and set up its own."""
        with self._named_failure():
            self._fitter = self.scheme.start(self.done)
        self.networks, self._is_improving, self._validated = self._fitter.networks, True, dict[str, Tensor]()
        return self._fitter.optimizer

    def on_train_epoch_start(self) -> None:
        if self.current_epoch:
            self.trainer.strategy.setup_optimizers(self.trainer)

    def train_dataloader(self) -> DataLoader:
        return _loader(
            lambda: (self._fitter.batch() for _ in range(self.scheme.most_steps) if self._is_improving)
        )

    def training_step(self, batch: Any, batch_idx: int) -> None:
        if not self._is_improving:  # Lightning fetched this batch before the last step had converged.
            return
        with self._named_failure():
            goes_on = self._fitter.step(batch, self.optimizers())
        self._is_improving = goes_on and batch_idx + 1 < self.scheme.most_steps
        if self._log_every and (self.trainer.fit_loop.total_batch_idx + 1) % self._log_every == 0:
            terms = {f"loss_{name}": value for name, value in self._fitter.losses().items()}
            self.log_dict({"date": self._date, "loss": sum(terms.values()), **terms}, batch_size=1)

    def val_dataloader(self) -> DataLoader:
        return _loader(lambda: (points for points in [self._fitter.fresh_points()] if points is not None))

    def validation_step(self, points: Tensor) -> None:
        self._validated["residual"] = residual = self._fitter.residual(points).cpu()
        if self._log_every:
            self.log_dict({"date": self._date, "residual": float(residual.mean())}, batch_size=1)

    def on_train_epoch_end(self) -> None:
        if self._is_improving:  # The Trainer was stopped within this date.
            return
        result = {name: x.detach().cpu().contiguous() for name, x in self._fitter.result().items()}
        if not all(finite := result["loss"].isfinite().tolist()):
            trades = self.scheme.trades_at(len(self.done)) or range(len(self.names))
            raise self._failure([self.names[j] for j, good in zip(trades, finite, strict=True) if not good])
        self.done.append(result | self._validated)
        self._keep(len(self.done) - 1, self.done[-1])

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """A fitter makes its batches on the device."""
        return batch

    @property
    def _date(self) -> float:
        return self.scheme.times[len(self.done)]

    @contextmanager
    def _named_failure(self) -> Iterator[None]:
        """Numbers that are not finite stop a factorisation before there is a loss to look at."""
        try:
            yield
        except (torch.linalg.LinAlgError, FloatingPointError) as error:
            raise self._failure(self.names) from error

    def _failure(self, names: Sequence[str]) -> TrainingFailed:
        return TrainingFailed(
            f"The loss of trade {', '.join(map(repr, names))} is not finite at the date t={self._date:.6g}. "
            "Check that its payoff and the driver stay finite over the spots that this market reaches."
        )


class _Batches(IterableDataset):
    def __init__(self, of_an_epoch: Callable[[], Iterator[Any]]) -> None:
        self._of_an_epoch = of_an_epoch

    def __iter__(self) -> Iterator[Any]:
        return self._of_an_epoch()


def _loader(of_an_epoch: Callable[[], Iterator[Any]]) -> DataLoader:
    # Without a generator of its own, a loader would draw from the user's.
    return DataLoader(
        _Batches(of_an_epoch), None, collate_fn=lambda batch: batch, generator=torch.Generator()
    )
