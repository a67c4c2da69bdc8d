"""Whether a book's training is large enough for a GPU. The limits are estimates: none has been timed."""

from osmhedge.inputs.book import Book
from osmhedge.inputs.market import Market
from osmhedge.markets.catalogue import model_of
from osmhedge.runtime.devices import device_for
from osmhedge.training.solver import Solver

_FEWEST_IN_BATCHES = 100
_FEWEST_ASSETS = 50
_BATCHED_FOR_ONE_ALONE = 30
"""About how many trades of a batch take as long as one that is fitted alone."""


def training_device(name: str, book: Book, market: Market, solver: Solver) -> str:
    """A GPU gains on large batches, on many assets and on the baselines, and loses on small fits."""
    sizes = [1 if trade.payoff == "geometric" else len(trade.assets(market)) for trade in book.trades]
    in_batches = sizes.count(1) if model_of(market).space().is_exact and not market.has_spread else 0
    large = sum(size >= _FEWEST_ASSETS for size in sizes)
    gaining = large + (in_batches >= _FEWEST_IN_BATCHES) * in_batches / _BATCHED_FOR_ONE_ALONE
    return device_for(name, "Training", solver.whole_book or gaining > len(sizes) - in_batches - large)
