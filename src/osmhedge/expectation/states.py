"""The states on which networks are trained and tested, as points of a state space."""

import math

import torch
from torch import Tensor

from osmhedge.expectation.tuning import tuning_of
from osmhedge.markets.carry import LEAST_SPOT
from osmhedge.markets.state_space import StateSpace
from osmhedge.numerics import draws

STRESS = 1.15
"""The largest log-return at which values should hold: a little over a factor of 3, either way."""
FURTHEST = 1.15 * STRESS
"""The largest log-return of a stressed training state. It exceeds `STRESS`, as a fit is worst at its edge."""
_PLAIN = 0.5
"""In several coordinates, this share of the states starts within the trade's own reach of today's."""
_NARROWED, _NARROWEST = 0.4, 0.7
"""In three or more, the first share of the states has its shocks drawn together, by up to the second."""


def ordinary(space: StateSpace, t: float, count: int, generator: torch.Generator, like: Tensor) -> Tensor:
    """Where today's state moves by time `t`: half in the real world, and half in the risk-neutral one."""
    shock = draws.gaussian(draws.uniforms(1, count, space.size, generator, like)[0])
    realism = torch.rand(count, 1, generator=generator).round().to(like)
    return space.scatter(t, space.origin.to(like).expand_as(shock), shock, realism)


def scatter(
    space: StateSpace, t: float, maturity: float, count: int, generator: torch.Generator, like: Tensor
) -> Tensor:
    """The (count, coordinate) training points for time `t`.

    They mix the risk-neutral and the real-world marginals, widened, from a spread of starting points, so
    that the networks hold along the backtest's paths and when the spots move today. Some are then stressed.
    """
    size, tuning = space.size, tuning_of(space)
    uniform = draws.uniforms(1, count, 2 * size + 6, generator, like)[0]
    shock, offset = draws.gaussian(uniform[:, :size]), draws.gaussian(uniform[:, size + 6 :])
    widening, reach, realism, together, crisis, level = ((uniform[:, size : size + 6] + 1) / 2).split(1, 1)
    # Half of the starting points move as the market does, and half with each asset on its own.
    correlated = offset @ space.over(0.0, maturity).correlation_root.T.to(like)
    spread = space.spread(maturity).to(like)
    if size > 1:
        spread = spread.where(widening > _PLAIN, spread.minimum(space.reach(0.0, maturity).to(like)))
    if size > 2:  # Among many assets, any widening all but rules out the states in which they end together.
        shock = shock.lerp(shock.mean(1, keepdim=True), _NARROWEST * (1 - widening / _NARROWED).relu())
    start = space.origin.to(like) + reach**2 * spread * correlated.where(together < 0.5, offset)
    shock = (1 + widening**3 * (0.3 + 0.7 / math.sqrt(size))) * shock
    points = space.scatter(t, start, shock, realism.round())

    # In half of the crises the market moves as a whole. In the others one asset goes its own way, or all do.
    alone, apart, kind, memory = torch.rand(4, count, 1, generator=generator).to(like)
    kind = kind * (not tuning.is_1d)
    stressed = at_level(space, points, FURTHEST * (2 * level - 1) * torch.where(kind < 0.5, 1, memory))
    stressed = one_apart(
        space, stressed, FURTHEST * (2 * alone - 1) * ((kind >= 0.5) & (kind < 0.8)), generator
    )
    stressed = all_apart(space, stressed, FURTHEST * apart * (kind >= 0.8), generator)
    # Paths go on from a stressed state under the vol that holds there, which may be far higher than today's.
    stress = stressed - at_level(space, points, 0 * level)
    onward = space.scatter(t, start + stress, tuning.onward_width * shock, realism.round())
    stressed = onward.where(memory < 0.3, stressed)
    return _with_ruin(space, maturity, stressed.where(crisis < tuning.stressed_share, points))


def _with_ruin(space: StateSpace, maturity: float, points: Tensor) -> Tensor:
    """The points, with a few spread evenly down to a spot of zero, if cash dividends can take one there.

    Labels would otherwise rest on an extrapolation, which an exercise date then takes for a gain.
    """
    carry = space.carry
    cash = carry.cash(0.0, maturity).sum(0) / carry.spots
    lowest = (-FURTHEST - 3 * space.reach(0.0, maturity)[: len(cash)]).exp() if cash.any() else cash
    at_risk = (cash > lowest / 2).nonzero()[:, 0].to(points.device)
    if not len(at_risk):
        return points
    rows = torch.arange(0, len(points), tuning_of(space).ruined_one_in, device=points.device)
    spots = ((rows + 0.5) / len(points) * 1.1 - 0.1).to(points) * (2 * cash).clamp(0.1, 0.4).max()
    assets = at_risk[torch.arange(len(rows)) % len(at_risk)]
    return points.index_put((rows, assets), spots.clamp(min=LEAST_SPOT).log())


def upwards(space: StateSpace) -> Tensor:
    """The move of the coordinates that raises all the spots, or a reduced space's index, by a factor of e."""
    return (torch.arange(space.size) < len(space.leverage)).double()


def at_level(space: StateSpace, points: Tensor, level: Tensor) -> Tensor:
    """The points, moved together until their mean log-return is `level`."""
    leverage = space.leverage.to(points)
    return _moved(space, points, level - (points[:, : len(leverage)] / leverage).mean(1, keepdim=True))


def one_apart(space: StateSpace, points: Tensor, move: Tensor, generator: torch.Generator) -> Tensor:
    """The points, with one log-return of each moved against the others."""
    count = len(space.leverage)
    chosen = torch.eye(count)[torch.randint(count, (len(points),), generator=generator)].to(points)
    return _moved(space, points, move * chosen * (count > 1))


def all_apart(space: StateSpace, points: Tensor, most: Tensor, generator: torch.Generator) -> Tensor:
    """The points, with each log-return moved against the others by up to `most`."""
    moves = 2 * torch.rand(len(points), len(space.leverage), generator=generator).to(points) - 1
    return _moved(space, points, most * (moves - moves.mean(1, keepdim=True)))


def _moved(space: StateSpace, points: Tensor, returns: Tensor) -> Tensor:
    moves = returns * space.leverage.to(points)
    return points + torch.nn.functional.pad(moves, (0, points.shape[1] - moves.shape[1]))
