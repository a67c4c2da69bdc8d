"""One asset's transition law under a local vol, over a period of any length.

From each of some log-spots y a trinomial tree carries the spot's distribution through the period. Its nodes
are evenly spaced in z = ∫ dy / σ, which makes it of fourth order, and its chances are never negative, however
steep the vol is. The distribution's quantiles, against those of a standard normal shock ξ, give the move
y' - y = D(y, ξ). A last shift of each row gives its spot the exact forward.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.sparse import dia_array
from scipy.special import logsumexp, ndtri, softmax

from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.surface import Mix, Slice
from osmhedge.markets.local_vol.splines import ROWS, SHOCKS, Axis, Spline

_FINE = 2049
"""The number of log-spots at which a vol is tabulated for the trees."""
_REACH = 6.5
"""How far a tree reaches to each side of its start, in standard deviations."""
_NODES = (4, 12)
"""The fewest and the most nodes that a tree has in a standard deviation."""
_NODES_A_BEND = 8
"""The nodes wanted within the distance in z over which the vol changes by a factor of e."""
_WIDE_SHOCKS = np.arange(-96, 97) / 6
"""`SHOCKS`, extended to ±16: under a high vol those far shocks still add to the forward."""
_FAR = 10.0
"""No log-spot matters that lies this far beyond where a vol changes."""
_BLUR = 0.25
"""The width, in ξ, of the Gaussian that smooths a move's slopes."""
_FLATTEST = 0.01
"""The least slope of a move, as a share of its usual one."""


@lru_cache(maxsize=2048)
def move_table(mix: Mix, years: float) -> Spline:
    """The move D(y, ξ) over a period of this length, in which the local vol is that of `mix`."""
    axis = _axis(mix, years)
    if all(np.ptp(piece.values) == 0 for piece, _ in mix):
        moves = np.sqrt(years * _variances(mix, axis.nodes()))[:, None] * SHOCKS
    else:
        nodes, per_deviation = _tree(mix, years, axis)
        moves = _quantiles(nodes - axis.nodes(), _masses(mix, years, nodes, per_deviation))
    inside = _WIDE_SHOCKS.clip(SHOCKS[0], SHOCKS[-1])
    end = np.where(inside < 0, 0, -1)
    wide = moves[:, np.searchsorted(SHOCKS, inside - 1e-9)]
    wide = wide + (_WIDE_SHOCKS - inside) * np.gradient(moves, SHOCKS, axis=1)[:, end]
    growths = logsumexp(wide - _WIDE_SHOCKS**2 / 2, axis=1) - logsumexp(-(_WIDE_SHOCKS**2) / 2)
    return Spline.through(axis, moves - growths[:, None])


@lru_cache(maxsize=512)
def pull_table(moves: Spline) -> Spline:
    """log R(y, ξ), where R is the change of the shock that moves the end as a unit of the start does.

    R is smooth even where the move nearly jumps, across a high vol. So both slopes are blurred a little in ξ.
    """
    by_start, by_shock = moves.slopes()
    blur = softmax(-((SHOCKS[:, None] - SHOCKS) ** 2) / (2 * _BLUR**2), axis=0)
    by_start, by_shock = (1 + by_start) @ blur, by_shock @ blur
    least = _FLATTEST * np.median(by_shock, axis=1, keepdims=True).clip(min=1e-100)
    return Spline.through(moves.axis, np.log(by_start.clip(min=_FLATTEST) / np.maximum(by_shock, least)))


@lru_cache(maxsize=4096)
def vol_table(mix: Mix) -> Spline:
    """σ(y), as a spline that the shock does not change."""
    axis = _axis(mix, 0.0)
    return Spline.through(axis, np.sqrt(_variances(mix, axis.nodes()))[:, None].repeat(2, 1))


@lru_cache(maxsize=4096)
def drift_speed(piece: Slice) -> float:
    """The yearly rate at which the drift of z changes along paths. At 0, z is a Brownian motion."""
    y, z, vols = _straightened(((piece, 1.0),), _slice_axis(piece))
    slopes = np.gradient(-(vols + np.gradient(vols, y)) / 2, z)
    return _typical(np.abs(slopes) + np.abs(np.gradient(slopes, z)) ** (2 / 3), z, piece.expiry)


@lru_cache(maxsize=512)
def straightened(mix: Mix) -> tuple[Array, Array]:
    """Log-spots that reach far to both sides, and z = ∫ dy / σ at each."""
    y, z, vols = _straightened(mix, _axis(mix, 0.0))
    far = np.array([-_FAR, _FAR])
    return np.insert(y, [0, len(y)], y[[0, -1]] + far), np.insert(
        z, [0, len(z)], z[[0, -1]] + far / vols[[0, -1]]
    )


def _slice_axis(piece: Slice) -> Axis:
    low, high = piece.shape.ends
    return Axis(piece.shape.deviation, min(low, -piece.shape.deviation), max(high, piece.shape.deviation))


@lru_cache(maxsize=4096)
def _tabulated(piece: Slice) -> tuple[Array, Array]:
    return (y := _slice_axis(piece).nodes(_FINE)), piece.vols(y) ** 2


def _variances(mix: Mix, y: Array) -> Array:
    return np.sum([share * np.interp(y, *_tabulated(piece)) for piece, share in mix], axis=0)


def _axis(mix: Mix, years: float) -> Axis:
    """An axis over all the log-spots from which a move may reach a vol that is not flat."""
    axes = [_slice_axis(piece) for piece, _ in mix]
    low, high = min(x.low for x in axes), max(x.high for x in axes)
    below, middle, above = np.sqrt(years * _variances(mix, np.array([low, 0.0, high]))).tolist()
    return Axis(max(axes[0].width, middle / 2), low - 4 * below, high + 4 * above)


def _straightened(mix: Mix, axis: Axis) -> tuple[Array, Array, Array]:
    """Fine log-spots, with z and the period's mean vol at each."""
    vols = np.sqrt(_variances(mix, y := axis.nodes(_FINE)))
    z = cumulative_trapezoid(1 / vols, y, initial=0)
    return y, z - np.interp(0.0, y, z), vols


def _typical(values: Array, z: Array, years: float) -> float:
    """The root mean square of `values` over the z that paths reach in this time, and somewhat beyond."""
    return math.sqrt(np.average(values**2, weights=np.exp(-(z**2) / (4 * years)) * np.gradient(z)))


def _tree(mix: Mix, years: float, axis: Axis) -> tuple[Array, int]:
    """The trees' (node, start) log-spots, whose middle node is the start; and the nodes per deviation."""
    (y, z, vols), root = _straightened(mix, axis), math.sqrt(years)
    bends = _typical(np.abs(np.gradient(vols, y)) + vols, z, max(years, mix[-1][0].expiry))
    per_deviation = min(max(math.ceil(_NODES_A_BEND * bends * root), _NODES[0]), _NODES[1])
    side = math.ceil(per_deviation * (_REACH + min(float(vols.max()) * root / 2, 2)))
    places = np.interp(axis.nodes(), y, z) + root / per_deviation * np.arange(-side, side + 1)[:, None]
    beyond = vols[0] * (places - z[0]).clip(max=0) + vols[-1] * (places - z[-1]).clip(min=0)
    return np.interp(places, z, y) + beyond, per_deviation


def _masses(mix: Mix, years: float, nodes: Array, per_deviation: int) -> Array:
    """The (node, start) chances at the end. Each step of a tree matches the spot's mean and variance."""
    gaps, middle = np.diff(nodes, axis=0), len(nodes) // 2
    below, above = -np.expm1(-gaps[:-1]), np.expm1(gaps[1:])
    ups = below / (below + above)
    masses = np.zeros_like(nodes)
    masses[middle] = 1
    for piece, share in mix:
        variances = np.interp(nodes, *_tabulated(piece))
        leaving = (share * years * variances[1:-1] / (below * above)).clip(max=2 * per_deviation**2)
        # A chance of a third of leaving a node gives a step the kurtosis of a normal.
        usual = float(np.interp(0.0, nodes[middle], leaving[middle - 1]))
        steps = max(round(3 * usual), math.ceil(1.25 * leaving.max()))
        # The variance is the mean of those before and after the step.
        later = ups * variances[2:] * (1 + above) ** 2 + (1 - ups) * variances[:-2] * (1 - below) ** 2
        leaving = (leaving / steps * (1 + leaving / steps * (later / variances[1:-1] - 1) / 2)).clip(max=0.9)
        up, down = (np.pad(leaving * x, ((1, 1), (0, 0))).ravel() for x in (ups, 1 - ups))
        step = dia_array(([up, 1 - up - down, down], [-ROWS, 0, ROWS]), shape=(nodes.size, nodes.size))
        for _ in range(steps):
            masses = (step @ masses.ravel()).reshape(nodes.shape)
    return masses


def _quantiles(moves: Array, masses: Array) -> Array:
    """(start, shock) The move that has the same chance below it as each of `SHOCKS`."""
    # A mass is a density at its node, so the chance below the gap between two needs Euler's correction.
    bend = np.diff(masses, axis=0) / 24
    lower, upper = masses.cumsum(0)[:-1] + bend, masses[::-1].cumsum(0)[::-1][1:] - bend
    shocks = np.where(lower < upper, 1, -1) * ndtri(np.minimum(lower, upper).clip(min=1e-300))
    shocks = np.maximum.accumulate(shocks[1:-1], axis=0) + 1e-9 * np.arange(len(moves) - 3)[:, None]
    between = (9 * (moves[1:-2] + moves[2:-1]) - moves[:-3] - moves[3:]) / 16
    return _interpolated(shocks.T, np.clip(between, moves[1:-2], moves[2:-1]).T)


def _interpolated(shocks: Array, moves: Array) -> Array:
    """Each row's moves at `SHOCKS`, by rising cubics, and beyond a row's own shocks by lines."""
    rows, secants = np.arange(len(shocks))[:, None], np.diff(moves) / np.diff(shocks)
    lengths = np.diff(shocks)
    left, right = secants[:, :-1], secants[:, 1:]
    slopes = (left * lengths[:, 1:] + right * lengths[:, :-1]) / (lengths[:, 1:] + lengths[:, :-1])
    slopes = np.pad(np.minimum(slopes, 3 * np.minimum(left, right)), ((0, 0), (1, 1)), "edge")
    inside = SHOCKS.clip(shocks[:, :1], shocks[:, -1:])
    cell = np.array([np.searchsorted(*row) for row in zip(shocks[:, 1:-1], inside, strict=True)])
    length, secant = lengths[rows, cell], secants[rows, cell]
    h = (inside - shocks[rows, cell]) / length
    first, last = (np.minimum(slopes[rows, cell + n], 3 * secant) - secant for n in (0, 1))
    cubics = moves[rows, cell] + length * h * (secant + (1 - h) * ((1 - h) * first - h * last))
    ends = np.where(inside > SHOCKS, secants[:, :1], secants[:, -1:])
    usual = (moves[:, -1:] - moves[:, :1]) / (shocks[:, -1:] - shocks[:, :1])
    return cubics + (SHOCKS - inside) * np.minimum(ends, 3 * usual)
