"""A simulated trade's sensitivities, as differences between markets on common draws."""

from functools import cache
from itertools import combinations

from torch import Tensor

from osmhedge.expectation.path_draws import PathDraws
from osmhedge.expectation.whole_paths import WholePaths
from osmhedge.inputs import dates
from osmhedge.inputs.market import Market
from osmhedge.pricing.simulated import Simulated
from osmhedge.risks.estimates import Estimate, Risks
from osmhedge.risks.shifts import DIVIDENDS, RATE, VOLS, Shifts

_BUMP = 1e-3
"""The size of a shift. The prices are continuous in it, and only rounding keeps it from being smaller."""
_BY_TENOR = 4
"""A bucket of vols takes one in this many of the paths."""


def bumped_risks(
    valuation: Simulated, shifts: Shifts, t: float, state: Tensor, count: int, only_vega: bool
) -> Risks:
    """`state` has the trade's own factors, and each replicate takes `count` paths."""
    model, market, size = valuation.model, valuation.model.market, state.shape[1]
    usual, status = WholePaths.of(valuation.terms, model, t), valuation.terms.status
    whole, part = (usual.draws(max(n, 16), valuation.draws.seed, state) for n in (count, count // _BY_TENOR))
    prices = cache(lambda draws: usual.prices(state, status, draws)[:, 0])

    def change(other: Market, draws: PathDraws = whole, bump: float = _BUMP) -> Tensor:
        return (usual.nudged(other).prices(state, status, draws)[:, 0] - prices(draws)) / bump

    markets, zero = shifts.markets(_BUMP), 0 * prices(whole)
    by_asset, correlations = (zero.new_zeros(len(zero), rows, size) for rows in (len(markets), size))
    for i in range(size):
        for n in [VOLS] if only_vega else range(DIVIDENDS, VOLS + 1 + _buckets(shifts, i, valuation)):
            assets = (*market.assets[:i], markets[n].assets[i], *market.assets[i + 1 :])
            by_asset[:, n, i] = change(
                market.model_copy(update={"assets": assets}), part if n > VOLS else whole
            )
    for i, j in () if only_vega else combinations(range(size), 2):
        matrix = model.correlation.clone()
        bump = -_BUMP if matrix[i, j] > 0 else _BUMP  # A correlation near 1 has no room to rise.
        matrix[i, j] = matrix[j, i] = matrix[i, j] + bump
        other = market.model_copy(update={"correlation": tuple(map(tuple, matrix.tolist()))})
        correlations[:, i, j] = correlations[:, j, i] = change(other, bump=bump)
    rho = zero if only_vega else change(markets[RATE]) - valuation.terms.product.pay_lag * prices(whole)
    return Risks(shifts, *map(Estimate.of, (by_asset, rho, correlations)))


def _buckets(shifts: Shifts, asset: int, valuation: Simulated) -> int:
    """How many of an asset's buckets begin within the trade's life."""
    ends = [tenors[-1] for tenors in shifts.buckets[asset]]
    return min(sum(end < valuation.terms.maturity - dates.TOLERANCE for end in ends) + 1, len(ends))
