"""Notes and barrier options on two assets, with smiles or a continuous barrier, by central differences.

A step applies each asset's own generator exactly, as a matrix exponential, and their correlation to second
order. A continuous barrier must be one that either asset touches alone.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm
from torch import Tensor

from osmhedge.inputs import dates
from support.references.differences import Array, generator_bands
from support.references.levels_grid import LevelsGrid, Values

_STEPS = 400
"""The fewest steps in the trade's life."""
_SAME_VOLS = 1 / 50
"""Under smiles, steps within this share of the maturity take the same vols."""


class PairGrid(LevelsGrid):
    def _laid_out(self, reach: float, nodes: int) -> list[Array]:
        """Nodes crowd round the barrier and today's spot, and one lies on the barrier."""
        reach, start, axes = min(reach, 3.0), self._model.start, []
        self._matrices: dict[tuple[float, float, bool], list[Tensor]] = {}
        self._edges = []
        for far in (start * torch.tensor(x) for x in ([1.0, 1e6], [1e6, 1.0])):
            spots = far if self._is_down else start**2 / far
            edge = math.log(self._level / self._index(spots[None]).item())  # type: ignore[operator]
            fine, scale = np.linspace(-reach, reach, 20001), abs(edge) + reach / 30
            places = cumulative_trapezoid(
                1 / np.hypot(fine - edge, scale / 5) + 1 / np.hypot(fine, scale / 2), fine, initial=0
            )
            spacing = places[-1] / (nodes or 220)
            axis = np.interp(
                np.arange(np.interp(edge, fine, places) % spacing, places[-1], spacing), places, fine
            )
            axes.append(axis)
            self._edges.append(int(np.abs(axis - edge).argmin()))
        return axes

    def outside(self, t: float, states: Tensor) -> Tensor:
        """Where paths may reach the grid's edge, or a barrier or the next event is too near to resolve."""
        returns, left = (states / self._model.start).log(), self.terms.maturity - t
        room = 3.5 * math.sqrt(float(self._model.covariance(t, self.terms.maturity).max()) * left)
        flags = (returns.abs() > self._axes[0][-1] - room).any(1)
        event = dates.within(self.terms.events, t, math.inf)[0]
        deviations = (self._model.covariance(t, event).diagonal() * (event - t)).sqrt()
        for x, axis, edge, deviation in zip(returns.T, self._axes, self._edges, deviations, strict=True):
            flags |= deviation < 1.5 * (axis[edge + 1] - axis[edge])
            flags |= (x > axis[edge - 2]) & (x < axis[edge + 2]) & self._is_continuous
        return flags

    def _above(self, level: float) -> Array:
        if not (self._is_continuous and level == self._level):
            return super()._above(level)
        return (self._indices > level * (1 + (1e-7 if self._is_down else -1e-7))).astype(float)

    def _held(self, t: float, later: float, values: Values, is_extended: bool = False) -> Values:
        """What the barrier has not yet taken is zero on a continuous one, and is stepped apart."""
        touched = values[1] if self._knocks_out else self._stepped(values[1], t, later, False)
        if self._knocks_out and not self._is_continuous:
            return np.stack([self._stepped(values[0], t, later, False), touched])
        extra = self._stepped(values[0] - values[1], t, later, self._is_continuous)
        if self._knocks_out and (rebate := float(values[1].max())):
            alive = self._stepped(np.ones_like(extra), t, later, True)
            extra += rebate * (1 - self._model.discount(t, later)) * -alive
        for n, edge in enumerate(self._edges if is_extended and self._is_continuous else ()):
            # A cubic goes on beyond the barrier, so that the spline does not ring.
            rows, way = np.moveaxis(extra, 1 + n, 0), -1 if self._is_down else 1
            for k in range(edge + way, edge + 9 * way, way):
                a, b, c, d = (rows[k - m * way] for m in (1, 2, 3, 4))
                rows[k] = 4 * a - 6 * b + 4 * c - d
        return np.stack([touched + extra, touched])

    def _stepped(self, values: Array, start: float, end: float, is_absorbed: bool) -> Array:
        """The discounted means of (status, *grid) values. Only a basis of the statuses takes the steps."""
        flat = torch.from_numpy(values.reshape(len(values), -1))
        sizes, axes = torch.linalg.eigh(flat @ flat.T)
        mixing = axes[:, sizes >= 1e-14 * sizes[-1]]
        basis = (mixing.T @ flat).view(-1, *self._shape)
        knots = dates.within(self._model.space().knots or (), start, end)
        for later, time in pairwise(reversed(dates.merge([start, end], knots))):
            count = max(2, math.ceil(_STEPS * (later - time) / self.terms.maturity))
            for n in range(count):
                years = (later - time) / count
                first, second = self._step(later - (n + 0.5) * years, round(years, 10), is_absorbed)
                basis = sum(a @ basis @ b.T for a, b in zip(first, second, strict=True))
                basis = torch.nn.functional.hardshrink(basis, 1e-30)
        return (mixing @ basis.flatten(1)).view(values.shape).numpy() * self._model.discount(start, end)

    def _step(self, t: float, years: float, is_absorbed: bool) -> list[Tensor]:
        """For each asset, its three matrices in the sum that makes a step whose middle is `t`."""
        knots, window = self._model.space().knots or (0.0,), _SAME_VOLS * self.terms.maturity
        since = max(x for x in knots if x <= t)
        if self._local:
            until = min([*(x for x in knots if x > t), since + window * (1 + (t - since) // window)])
            since = (since + window * ((t - since) // window) + until) / 2
        if (key := (since, years, is_absorbed)) not in self._matrices:
            if len(self._matrices) > 32:
                self._matrices.clear()
            self._matrices[key] = [self._of_asset(n, *key) for n in range(2)]
        return self._matrices[key]

    def _of_asset(self, n: int, t: float, years: float, is_absorbed: bool) -> Tensor:
        model, axis, edge = self._local or self._model, self._axes[n], self._edges[n]
        spots = model.start * torch.from_numpy(axis)[:, None].exp()
        vols = (model.volatility(t, spots) / spots)[:, n].numpy()
        above, middle, below = generator_bands(axis, vols**2, float(model.carry.growth(t, t)[n]), 0.0)
        generator = np.diag(above[1:], 1) + np.diag(middle) + np.diag(below[:-1], -1)
        slope = vols[:, None] * np.gradient(np.eye(len(axis)), axis, axis=0)
        nodes = np.arange(len(axis))
        is_safe = (nodes > edge if self._is_down else nodes < edge) | (not is_absorbed)
        inside = np.outer(is_safe, is_safe)
        half = expm(generator * inside * (years / 2)) * inside
        half[np.abs(half) < 1e-20] = 0  # Denormal numbers are very slow.
        mixed = float(model.correlation[0, 1]) * years if n else 1.0
        slope = mixed * slope * inside
        terms = [half @ half, half @ slope @ half, half @ slope @ slope @ half / (1 + n)]
        return torch.nn.functional.hardshrink(torch.from_numpy(np.stack(terms)), 1e-20)
