"""One trade's sensitivities, as integrals of its Greeks along paths.

A shift changes the pricing equation by ½ δC : Γ + δμ · Δ - δr V, for the covariance C, the drift μ and the
rate r. The value changes by the mean discounted integral of that, until the trade ends. Exercise is optimal,
so a change in it adds nothing.
"""

from collections.abc import Iterator
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.inputs import dates
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.markets.drivers import driver_of
from osmhedge.numerics.draws import power_of_two
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.simulated import Simulated
from osmhedge.pricing.solution import Solution
from osmhedge.pricing.valuation import Valuation
from osmhedge.risks.bumps import bumped_risks
from osmhedge.risks.estimates import Estimate, Risks
from osmhedge.risks.paths import REPLICATES
from osmhedge.risks.samples import Cell, Sample, Sampler
from osmhedge.risks.shifts import RATE, SHIFT, VOLS, Shifts

_PATHS = 2048
_GAMMA_NUMBERS = (2**20, 2**23)
"""The most entries of gamma in one sample: for a continuous value, and for one that jumps."""


class Integrals:
    """The sensitivities of one pricer's trades, which share their shifted markets."""

    def __init__(self, pricer: Pricer, by_tenor: bool = True, share: float = 1.0) -> None:
        """`share` scales the number of paths."""
        self._pricer, self._by_tenor, self._share = pricer, by_tenor, share
        self._shifts: dict[tuple[int, ...], Shifts] = {}

    def shifts(self, valuation: Valuation) -> Shifts:
        if (factors := valuation.terms.factors) not in self._shifts:
            model = model_of(own_market(self._pricer.market, factors))
            self._shifts[factors] = Shifts(model, self._pricer.book.horizon if self._by_tenor else None)
        return self._shifts[factors]

    def sampler(self, j: int, valuation: Valuation, t: float, state: Tensor, evenly: bool = False) -> Sampler:
        """`state` has all the market's factors. With `evenly`, samples are spread over each period."""
        market, terms, trade = self._pricer.market, valuation.terms, self._pricer.book.trades[j]
        driver, shifts = driver_of(market, None, trade.quantity), self.shifts(valuation)
        size, is_steady = (
            len(terms.factors),
            terms.is_free and driver.linear and shifts.is_lognormal and not evenly,
        )
        has_jumps = terms.product.has_levels or (isinstance(valuation, Solution) and valuation.networks.jumps)
        usual = _PATHS * (1 + (size > 1)) * ((8 if shifts.is_lognormal else 4) if has_jumps else 1)
        count = power_of_two(min(self._share * usual, _GAMMA_NUMBERS[has_jumps] / size**2), 64, usual)
        return Sampler(valuation, shifts.model, driver, t, state[:, list(terms.factors)], is_steady, count)

    @torch.no_grad()
    def risks(self, j: int, valuation: Valuation, t: float, state: Tensor) -> Risks:
        """The sensitivities of trade `j`, if it goes on after any event at `t`."""
        shifts = self.shifts(valuation)
        if isinstance(valuation, Simulated):
            count, own = (
                int(self._share * valuation.draws.risks),
                state[:, list(valuation.terms.factors)],
            )
            return bumped_risks(valuation, shifts, t, own, count, only_vega=not self._by_tenor)
        sampler = self.sampler(j, valuation, t, state)
        size, owners = sampler.state.shape[1], shifts.owners.to(state)
        by_factor = state.new_zeros(2, REPLICATES, len(shifts.models), size)
        crosses = state.new_zeros(2, REPLICATES, size, size)
        for n, sample in enumerate(sampler):
            for part, cross in _parts(shifts, sample, sampler.count):
                # Two halves, A B B A, whose difference has the networks' error and no trend.
                by_factor[(n + 1) // 2 % 2] += part
                crosses[(n + 1) // 2 % 2] += cross
        if valuation.terms.product.pay_lag or size > owners.shape[1]:
            now = valuation.continuation(t, sampler.state, 1)
            rise = shifts.model.vol_rise(sampler.state, shifts.models[VOLS]) / SHIFT
            by_factor[:, :, VOLS] += now.delta * rise / 2
            by_factor[:, :, RATE, 0] -= valuation.terms.product.pay_lag * now.price / 2
        if isinstance(valuation, Solution) and sampler.driver.linear and not valuation.networks.linear:
            # It was trained with a user's driver, which no model keeps.
            by_factor, crosses = by_factor * torch.nan, crosses * torch.nan
        is_paired = len(sampler.cells) % 2 == 0 and not valuation.is_for_today
        parts = (by_factor @ owners, by_factor[:, :, RATE].sum(2), crosses)
        return Risks(shifts, *(_estimate(x, is_paired and sampler.is_steady) for x in parts))


def pieces(shifts: Shifts, cell: Cell) -> Iterator[tuple[float, float]]:
    """The middle and the weight of each part of the cell between knots."""
    inner = dates.within(shifts.knots, cell.start, cell.end - 2 * dates.TOLERANCE)
    return (((a + b) / 2, cell.share * (b - a)) for a, b in pairwise([cell.start, *inner, cell.end]))


def rates(
    greeks: PathGreeks, correlation: Tensor, vols: Tensor, vol_changes: Tensor, drift_changes: Tensor
) -> Float[Tensor, "shift path factor"]:
    """½ δC : Γ + δμ · Δ, by the factor that is shifted."""
    exposure = (greeks.gamma * correlation.to(vols) * vols[:, None, :]).sum(2)
    # Where a forward vol is nearly zero, its change is not small beside it.
    diagonal = greeks.gamma.diagonal(dim1=1, dim2=2) * (SHIFT / 2)
    return (exposure + diagonal * vol_changes) * vol_changes + greeks.delta * drift_changes


def _parts(shifts: Shifts, sample: Sample, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    """A sample's part of each replicate's integrals: (shift, factor), and (factor, factor) by correlation."""
    greeks, states = sample.greeks, sample.states
    members = torch.arange(REPLICATES, device=states.device)[:, None] == sample.rows // (count // REPLICATES)
    means = members * sample.weights * (REPLICATES / count)
    if shifts.is_lognormal:  # Then only the mean cash Greeks matter, which can be put at today's state.
        units = states / shifts.model.start.to(states)
        gamma = torch.tensordot(means, greeks.gamma * units[:, :, None] * units[:, None, :], 1)
        greeks = PathGreeks(means @ greeks.price, means @ (greeks.delta * units), gamma)
        means = torch.eye(REPLICATES).to(means)
    for t, years in pieces(shifts, sample.cell):
        vols, *changes = (
            x.to(states) for x in (shifts.at_the_start(t) if shifts.is_lognormal else shifts.at(t, states))
        )
        by_shift = rates(greeks, shifts.model.correlation, vols, *changes)
        by_shift[RATE, :, 0] -= greeks.price
        cross = torch.tensordot(means, greeks.gamma * vols[:, :, None] * vols[:, None, :], 1)
        yield years * (means @ by_shift).transpose(0, 1), years * cross


def _estimate(halves: Float[Tensor, "2 replicate *entry"], are_alike: bool) -> Estimate:
    total = Estimate.of(halves.sum(0))
    return Estimate(total.value, total.error.hypot((halves[0] - halves[1]).mean(0) * are_alike))
