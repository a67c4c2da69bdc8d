"""The dates and the market paths that a backtest runs on."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.catalogue import product_of
from osmhedge.hedging.instruments.choice import expiries
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.simulation.schedule import dividend_dates
from osmhedge.hedging.worlds.inputs import Closes, as_world
from osmhedge.hedging.worlds.paths import Draws, gapped, simulated, walk_of, with_drops
from osmhedge.inputs import dates
from osmhedge.inputs.atomic import atomic_folder
from osmhedge.inputs.book import Book
from osmhedge.inputs.errors import InputError
from osmhedge.inputs.market import Market

_STORED_BYTES = 2**28


@dataclass(frozen=True)
class Scenarios:
    """A recipe for paths. They are drawn date by date as they are needed, or read from `file` if stored."""

    market: Market
    times: tuple[float, ...]
    """The dates of the paths, in years, from 0 to the book's longest maturity."""
    paths: int
    seed: int
    real_world: bool = True
    file: Path | None = None
    world: Market | Closes | None = None
    """The market or the history that the paths follow, if it is not `market`."""
    gap: float = 0.0
    """A return that every spot makes at once, at a random time on each path."""

    @classmethod
    def of(
        cls, book: Book, market: Market, settings: HedgeSettings, steps: int = 100, seed: int = 0
    ) -> "Scenarios":
        """Paths on the rebalancing dates, events and ex-dates. `steps` is the pricer's `grid.steps`."""
        settings.check(book, market)
        settings.check_correlations(book, market)
        anytime = settings.exercise == "any_date"
        products = [product_of(trade, market, steps) for trade in book.trades]
        times = dates.merge(
            [0.0],
            *(dates.evenly(book.horizon, count) for count in settings.rebalances),
            *(product.events() if anytime else product.binding_events() for product in products),
            *(product.barrier.simulated_times for product in products if product.barrier),
            dividend_dates(market, 0.0, book.horizon),
            expiries(book, market, settings),
        )
        return cls(market, times, settings.paths, seed, settings.drift == "real_world", world=settings.world)

    def walk(
        self, start: int, stop: int, device: torch.device | str = "cpu"
    ) -> Iterator[Float[Tensor, "path factor"]]:
        """The states of the paths `start` to `stop` at each of `times`."""
        # A worker on another machine does not see the file, and draws the same paths itself.
        if self.file is None or not self.file.is_file():
            yield from self._draw(start, stop, device)
        else:
            for n in range(len(self.times)):
                yield torch.from_numpy(np.array(np.load(self.file, mmap_mode="r")[n, start:stop])).to(device)

    def chances(self, start: int, stop: int, device: torch.device | str = "cpu") -> Callable[[], Tensor]:
        """A function that gives each of these paths its next uniform draw, for barriers between dates."""
        source = Draws(self.seed, start, stop, device).source("touches", torch.rand)
        return lambda: source(1)[:, 0]

    def save(self, folder: str | Path) -> None:
        """Write `scenarios.json`, and up to 256 MB also `paths.npy`, of shape (time, path, factor)."""
        header = {name: getattr(self, name) for name in ("times", "paths", "seed", "real_world", "gap")}
        header["world"] = self.world and self.world.model_dump(mode="json")
        header["market"] = self.market.model_dump(mode="json")
        with atomic_folder(folder, lambda draft: ["paths.npy"]) as draft:
            (draft / "scenarios.json").write_text(json.dumps(header), encoding="utf-8")
            if 8 * np.prod(self._shape, dtype=float) <= _STORED_BYTES:
                states = np.empty(self._shape)
                for n, date in enumerate(self.walk(0, self.paths)):
                    states[n] = date.numpy()
                np.save(draft / "paths.npy", states)

    @classmethod
    def load(cls, folder: str | Path) -> "Scenarios":
        file = Path(folder, "paths.npy").resolve()
        try:
            header = json.loads(Path(folder, "scenarios.json").read_text(encoding="utf-8"))
            header["world"] = as_world(header["world"])
            recipe = cls(**header | {"market": Market(**header["market"]), "times": tuple(header["times"])})
            if not file.exists():
                return recipe
            if (shape := np.load(file, mmap_mode="r").shape) != recipe._shape:
                raise ValueError(f"paths.npy has the shape {shape}, not {recipe._shape}")
        except (OSError, ValueError, KeyError, TypeError, EOFError) as error:
            raise InputError(f"{folder} holds no usable scenarios ({error}). Simulate them again.") from None
        return replace(recipe, file=file)

    @property
    def _shape(self) -> tuple[int, int, int]:
        return len(self.times), self.paths, len(self.market.factors)

    def _draw(self, start: int, stop: int, device: torch.device | str) -> Iterator[Tensor]:
        draws = Draws(self.seed, start, stop, device)
        if self.world is None and not self.gap:
            return simulated(self.market, self.times, self.real_world, draws)
        walk = walk_of(self.market, self.world, self.times, self.real_world, draws)
        walk = gapped(walk, self.gap, len(self.market.assets), self.times, draws) if self.gap else walk
        return with_drops(walk, self.market, self.times)
