"""Puts and calls before a cash dividend, for which there is no formula: a table, by Fourier steps.

Between ex-dates a value is its later one blurred by the log-return, which multiplies each frequency by the
characteristic function. Under Heston the value is a sum of exponentials of the variance, for which that
function is known too.
"""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.markets.carry import LEAST_SPOT, Carry
from osmhedge.markets.formulas.options import Options, Stacked

Exponents = Callable[[int, float, float, Tensor, Tensor], tuple[Tensor, Tensor]]
"""From an asset, a start, an end, u and λ: A and B in E exp(i u log(S / forward) - λ v) = exp(A + B v₀)."""
Table = Float[Tensor, "node term column"]

_BELOW = math.log(1e4)
"""How far the table reaches below the lowest strike. There a dividend takes the whole spot."""
_ABOVE = 9.0
"""How far the table reaches above the highest strike, in standard deviations."""
_NODES_A_DEVIATION = 48
_MOST_NODES = 8192
_MOST_COLUMNS = 32
_NEGLIGIBLE = -30.0
_CUBIC = torch.linalg.inv(torch.vander(torch.arange(-1.0, 3.0, dtype=torch.float64), increasing=True))


@dataclass(frozen=True)
class VarianceBasis:
    """Functions exp(-decay · v), fitted to values at some variances."""

    decays: Float[Tensor, " term"]
    variances: Float[Tensor, " variance"]
    fit: Float[Tensor, "term variance"]
    likely: float
    """Paths seldom pass this variance."""

    @classmethod
    def of(cls, typical: float, likely: float) -> "VarianceBasis":
        def between(low: float, high: float, count: int) -> Tensor:
            spaced = torch.linspace(math.log(low), math.log(high), count, dtype=torch.float64).exp()
            return torch.nn.functional.pad(spaced, (1, 0))

        decays, variances = between(0.15 / likely, 60 / typical, 19), between(typical / 300, 40 * likely, 47)
        weights = 1 / (1 + (variances / likely) ** 2)
        fit = torch.linalg.pinv((-variances[:, None] * decays).exp() * weights[:, None], 1e-9) * weights
        return cls(decays, variances, fit, likely)

    @classmethod
    def none(cls) -> "VarianceBasis":
        zero = torch.zeros(1, dtype=torch.float64)
        return cls(zero, zero, zero[None] + 1, 0.0)


class CashVanillas:
    """Options of one asset and maturity. A call's table is its value less the share's, which is bounded."""

    def __init__(
        self, options: Options, columns: Tensor, carry: Carry, exponents: Exponents, basis: VarianceBasis
    ) -> None:
        self.columns, self._carry, self._exponents, self._basis = columns, carry, exponents, basis
        self._asset, self._maturity = int(options.first[columns[0]]), float(options.maturity[columns[0]])
        self._strikes, self._calls = options.strike[columns], (options.sign[columns] > 0).double()
        self._rows = [row for row in carry.rows(0.0, self._maturity) if carry.amounts[row, self._asset]]
        self._ex_dates = [carry.ex_dates[row] for row in self._rows]

    @classmethod
    def of(
        cls,
        options: Options,
        carry: Carry,
        exponents: Exponents,
        basis: Callable[[], VarianceBasis] = VarianceBasis.none,
    ) -> list["CashVanillas"]:
        """Groups of the vanillas that have a cash dividend before they expire."""
        groups: dict[tuple[int, float], list[int]] = {}
        pays = torch.nn.functional.pad(carry.amounts.any(0), (0, 1))
        for k in (pays[options.first] & (options.second == len(carry.spots))).nonzero()[:, 0].tolist():
            groups.setdefault((int(options.first[k]), float(options.maturity[k])), []).append(k)
        shared = basis() if groups else VarianceBasis.none()
        parts = (
            cls(options, part, carry, exponents, shared)
            for group in groups.values()
            for part in torch.tensor(group).split(_MOST_COLUMNS)
        )
        return [group for group in parts if group.applies(0.0)]

    def applies(self, t: float) -> bool:
        return bool(self._ex_dates) and self._ex_dates[-1] > t + dates.TOLERANCE

    def stacked(self, t: float, states: Tensor) -> Stacked:
        following = bisect_right(self._ex_dates, t + dates.TOLERANCE)
        end, spots = self._ex_dates[following], states[:, self._asset].double()
        table = self._blurred(self._on_eves[following], t, end).to(spots.device)
        value, slope, bend = self._looked_up(table, spots.log() + self._growth(t, end))
        decays = self._basis.decays.to(spots.device)
        terms = (-states[:, -1:].double() * decays).exp()[:, :, None]
        steep = -terms * decays[:, None]
        parts = [(value, terms), (slope, terms), (value, steep), (bend - slope, terms), (slope, steep)]
        stacked = torch.stack(
            [(x * weights).sum(1) for x, weights in [*parts, (value, -steep * decays[:, None])]]
        )
        stacked[:2] += self._share(t) * spots[:, None] * self._calls.to(spots)
        stacked[0].relu_()
        return stacked.to(states)

    @cached_property
    def _grid(self) -> Float[Tensor, " node"]:
        """The table's log-spots, fine enough for the payoff's kink as seen from the last ex-date."""

        def deviation(start: float, variance: float) -> float:
            u, none = torch.tensor([[0.01], [0.0]], dtype=torch.float64)
            constant, slope = self._exponents(self._asset, start, self._maturity, u, none)
            return math.sqrt(max(-2 * float((constant + slope * variance).real), 1e-14)) / 0.01

        usual, drift = self._basis.likely / 8, abs(self._growth(0.0, self._maturity))
        cash = float(self._carry.cash(0.0, self._maturity)[:, self._asset].sum())
        low = math.log(float(self._strikes.min())) - _BELOW
        high = math.log(float(self._strikes.max()) + cash) + drift
        high += _ABOVE * deviation(0.0, self._basis.likely)
        spacing = min(deviation(0.0, usual) / _NODES_A_DEVIATION, deviation(self._ex_dates[-1], usual) / 4)
        nodes = min(2 ** math.ceil(math.log2((high - low) / spacing)), _MOST_NODES)
        return torch.linspace(low, high, nodes + 1, dtype=torch.float64)

    @cached_property
    def _on_eves(self) -> list[Table]:
        """The values just before each drop."""
        spots, basis, tables, later = self._grid.exp(), self._basis, list[Tensor](), self._maturity
        for row, ex_date in zip(reversed(self._rows), reversed(self._ex_dates), strict=True):
            kept = spots * self._carry.kept[row, self._asset]
            least = kept.clamp(max=LEAST_SPOT * float(self._carry.spots[self._asset]))
            left = (kept - self._carry.amounts[row, self._asset]).maximum(least)
            if later - ex_date <= dates.TOLERANCE:
                table = self._payoff(left)
            else:
                known = tables[-1] if tables else self._payoff(spots)
                growth = self._growth(ex_date, later, to_eve=bool(tables))
                table = self._looked_up(self._blurred(known, ex_date, later), left.log() + growth)[0]
            lost = self._share(ex_date) * (left - kept)[:, None] * self._calls
            tables.append(table + lost[:, None, :] * (basis.decays == 0)[:, None])
            later = ex_date
        return tables[::-1]

    def _payoff(self, spots: Tensor) -> Table:
        paid = (self._strikes - spots[:, None]).relu() - self._calls * self._strikes
        return paid[:, None, :] * (self._basis.decays == 0)[:, None]

    def _share(self, t: float) -> float:
        """What the share at maturity is worth for each unit of spot, but for cash dividends."""
        growth = self._growth(t, self._maturity, to_eve=False)
        return self._carry.discount(t, self._maturity) * math.exp(growth)

    def _growth(self, start: float, end: float, to_eve: bool = True) -> float:
        return float(self._carry.log_growth(start, end - 2 * dates.TOLERANCE * to_eve)[self._asset])

    def _blurred(self, table: Table, start: float, end: float) -> Table:
        """A table's discounted expectation at `start`, by log-forward. It is mirrored at its flat ends."""
        grid, basis = self._grid, self._basis
        spectrum = torch.fft.rfft(torch.cat([table, table[1:-1].flip(0)]), dim=0)
        u = torch.arange(len(spectrum), dtype=torch.float64)[:, None] * math.pi / float(grid[-1] - grid[0])
        u = u[self._exponents(self._asset, start, end, u, basis.decays[:1])[0][:, 0].real > _NEGLIGIBLE]
        constant, slope = self._exponents(self._asset, start, end, u, basis.decays)
        factors = (constant[:, None, :] + slope[:, None, :] * basis.variances[:, None]).exp()
        blurred = basis.fit.to(factors) @ (factors @ spectrum[: len(u)])
        expected = torch.fft.irfft(blurred, 2 * (len(grid) - 1), dim=0)[: len(grid)]
        return expected * self._carry.discount(start, end)

    def _looked_up(self, table: Table, x: Tensor) -> Float[Tensor, "3 path term column"]:
        """The value and its two derivatives, by the cubic through the nearest nodes."""
        low, spacing = float(self._grid[0]), float(self._grid[1] - self._grid[0])
        position = ((x - low) / spacing).clamp(1, len(table) - 3)
        cell = position.floor()
        near = table[cell.long() + torch.arange(-1, 3, device=x.device)[:, None]]
        (a, b, c, d), h = torch.tensordot(_CUBIC.to(table), near, 1), (position - cell)[:, None, None]
        inside = ((position > 1) & (position < len(table) - 3))[:, None, None] / spacing
        slope, bend = (b + h * (2 * c + 3 * h * d)) * inside, (2 * c + 6 * h * d) * inside / spacing
        return torch.stack([a + h * (b + h * (c + h * d)), slope, bend])
