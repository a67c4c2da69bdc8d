"""The trained result: every trade's price and Greeks at any time and state."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from osmhedge.contracts.product import Status
from osmhedge.inputs import dates
from osmhedge.inputs.book import Book
from osmhedge.inputs.errors import InputError, choices, listing, show
from osmhedge.inputs.limits import check_memory
from osmhedge.inputs.market import Market
from osmhedge.pricing.evidence import Evidence
from osmhedge.pricing.valuation import Valuation
from osmhedge.runtime.devices import resolve_device

_CHUNK_NUMBERS = 2**19
"""A chunk of states is sized so that its largest temporaries stay in the processor's cache."""


class OutsideTrainedRegion(UserWarning):
    """Some of the states asked for lie where the networks extrapolate."""


@dataclass(frozen=True)
class Greeks:
    """Per-unit values for P states, J trades and d risk factors."""

    price: NDArray[np.float64]
    """(P, J)"""
    delta: NDArray[np.float64]
    """(P, J, d)"""
    gamma: NDArray[np.float64]
    """(P, J, d, d)"""
    exercise: NDArray[np.bool_]
    """(P, J)"""


class Pricer:
    """Values the trades of a book, in the book's order."""

    def __init__(
        self,
        book: Book,
        market: Market,
        valuations: Sequence[Valuation],
        evidence: Sequence[Evidence] = (),
        device: str = "cpu",
    ) -> None:
        self.book = book
        self.market = market
        self.valuations = tuple(valuations)
        self.evidence = tuple(evidence)
        self.device = resolve_device(device)

    @property
    def ids(self) -> tuple[str, ...]:
        return tuple(trade.id for trade in self.book.trades)

    @property
    def factors(self) -> tuple[str, ...]:
        return self.market.factors

    def greeks(self, t: float, states: ArrayLike, status: Mapping[str, Status] | None = None) -> Greeks:
        """Prices, deltas, gammas and exercise decisions at time `t`, in years, for states (P, d).

        Where the holder exercises they are the payoff's, and after a trade's maturity they are zero.
        `status` gives some trades, by id, another status than the book's.
        """
        t, grid = self._time(t), self._states(states)
        if t > dates.TOLERANCE:
            self.require_later_times(f"The time {t:g}", t)
        shape = (len(grid), len(self.valuations))
        d = len(self.factors)
        work = f"Gamma for {shape[0]:,} states, {shape[1]:,} trades and {d} factors"
        check_memory(8 * shape[0] * shape[1] * d * d, work, "Ask for fewer states at a time.")
        result = Greeks(
            np.zeros(shape), np.zeros((*shape, d)), np.zeros((*shape, d, d)), np.zeros(shape, bool)
        )
        for j, valuation, rows, own_states in self._pieces(t, grid, status):
            greeks, exercise = valuation.value(t, own_states)
            self._require_finite(j, greeks.price, greeks.delta, greeks.gamma)
            factors = np.array(valuation.terms.factors)
            result.price[rows, j] = greeks.price.cpu().numpy()
            result.delta[rows, j][:, factors] = greeks.delta.cpu().numpy()
            result.gamma[rows, j][:, factors[:, None], factors] = greeks.gamma.cpu().numpy()
            result.exercise[rows, j] = exercise.cpu().numpy()
        return result

    def charm(
        self, t: float, states: ArrayLike, status: Mapping[str, Status] | None = None
    ) -> NDArray[np.float64]:
        """∂delta/∂t per year, (P, J, d), by differences in time that never span an event or an ex-date."""
        t, grid = self._time(t), self._states(states)
        self.require_later_times("Charm", t)
        result = np.zeros((len(grid), len(self.valuations), len(self.factors)))
        for j, valuation, rows, own_states in self._pieces(t, grid, status):
            charm = valuation.charm(t, own_states)
            self._require_finite(j, charm)
            result[rows, j][:, list(valuation.terms.factors)] = charm.cpu().numpy()
        return result

    def require_later_times(self, subject: str, t: float = 0.0) -> None:
        """Refuse work that needs values after today, if a trade that lives beyond `t` was only marked."""
        valuations = zip(self.ids, self.valuations, strict=True)
        if marked := [
            name for name, x in valuations if x.is_for_today and t < x.terms.maturity - dates.TOLERANCE
        ]:
            raise InputError(
                f"{subject} needs values after the valuation date, but this model is from `mark`, which gave "
                f"{listing(marked)} only that day's. Mark again on the later day, or train for all times "
                "with `osmhedge price` or `osmhedge.train`."
            )

    def _pieces(
        self, t: float, states: Tensor, status: Mapping[str, Status] | None
    ) -> Iterator[tuple[int, Valuation, slice, Tensor]]:
        """Each live trade with chunks of its own states; then one warning for all that lay outside."""
        strays: dict[str, int] = {}
        by_factor = states.T.contiguous()
        for j, (name, valuation) in enumerate(zip(self.ids, self._in_status(status), strict=True)):
            if t > valuation.terms.maturity + dates.TOLERANCE:
                continue
            product = valuation.terms.product
            if valuation.terms.status not in product.possible(t - 2 * dates.TOLERANCE):
                own_status = show(dict(product.statuses()[valuation.terms.status]))
                raise InputError(f"Trade {name!r} cannot reach the status {own_status} by t={t:g}.")
            factors = list(valuation.terms.factors)
            size = max(64, _CHUNK_NUMBERS // max(32, len(factors) ** 2))
            for start in range(0, len(states), size):
                rows = slice(start, start + size)
                own_states = by_factor[factors, rows].T.contiguous()
                if count := int(valuation.outside(t, own_states).sum()):
                    strays[name] = strays.get(name, 0) + count
                yield j, valuation, rows, own_states
        if strays:
            listed = ", ".join(f"{name} ({count})" for name, count in list(strays.items())[:10])
            more = f" and {len(strays) - 10} more trades" if len(strays) > 10 else ""
            warnings.warn(
                f"At t={t:g}, some of the {len(states)} states lie outside the trained region of {listed}"
                f"{more}. Their values are extrapolated; train again with spots nearer to them.",
                OutsideTrainedRegion,
                stacklevel=3,
            )

    def _in_status(self, status: Mapping[str, Status] | None) -> Sequence[Valuation]:
        if status is None:
            return self.valuations
        if not isinstance(status, Mapping) or not all(isinstance(x, Mapping) for x in status.values()):
            raise InputError(
                f"status is {show(status)}; expected a status for each id, as in {{id: {{name: value}}}}."
            )
        if unknown := [name for name in status if name not in self.ids]:
            raise InputError(
                f"status has the unknown trade {show(unknown[0])}; {choices(unknown[0], self.ids)}"
            )
        return [
            x.in_status(x.terms.product.position_of(status[name])) if name in status else x
            for name, x in zip(self.ids, self.valuations, strict=True)
        ]

    def _time(self, t: float) -> float:
        horizon = self.book.horizon
        try:
            t = float(t)
        except (TypeError, ValueError):
            raise InputError(f"t is {t!r}; it must be one number, in years.") from None
        if not 0 <= t <= horizon + dates.TOLERANCE:
            raise InputError(f"t is {t}; it must lie between 0 and the last maturity, {horizon:g} years.")
        return t

    def _states(self, states: ArrayLike) -> Tensor:
        d = len(self.factors)
        try:
            array = np.array(np.asarray(states), dtype=np.float64, ndmin=2, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"states must be numbers, with shape (P, {d}): {error}") from None
        if array.ndim != 2 or array.shape[1] != d:
            raise InputError(
                f"states has shape {array.shape}; it must be (P, {d}), with the columns {list(self.factors)}."
            )
        is_spot = np.arange(d) < len(self.market.assets)
        bad = ~np.isfinite(array) | (array < 0) | (is_spot & (array == 0))
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise InputError(
                f"states[{row}, {column}] ({self.factors[column]}) is {array[row, column]}; it must be "
                f"finite and {'positive' if is_spot[column] else 'not negative'}."
            )
        return torch.from_numpy(array).to(self.device)

    def _require_finite(self, j: int, *values: Tensor) -> None:
        if not all(value.sum().isfinite() for value in values):
            raise InputError(
                f"Trade {self.ids[j]!r} has no finite value at some of these states: "
                "they lie too far from today's market."
            )
