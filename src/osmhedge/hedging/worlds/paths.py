"""Paths of a model's risk factors, from the model itself or from another world."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from osmhedge.hedging.worlds.inputs import BLOCK_RETURNS, Closes
from osmhedge.inputs import dates
from osmhedge.inputs.market import Market
from osmhedge.markets.carry import Carry
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics import seeds

BLOCK = 64
"""Each block of this many paths has its own random stream, so a path is the same however work is split."""


class Draws:
    """Random numbers for the paths `start` to `stop`."""

    def __init__(self, seed: int, start: int, stop: int, device: torch.device | str) -> None:
        self.paths, self.device = stop - start, device
        self._seed, self._blocks = seed, range(start // BLOCK, -(-stop // BLOCK))
        self._wanted = slice(start % BLOCK, start % BLOCK + self.paths)

    def source(self, purpose: str, law: Callable[..., Tensor]) -> Callable[[int], Tensor]:
        """A function that gives each path so many more draws of `law`, such as `torch.randn`."""
        streams = [seeds.stream(self._seed, purpose, block) for block in self._blocks]

        def draw(count: int) -> Tensor:
            numbers = torch.cat([law((BLOCK, count), generator=stream) for stream in streams])
            return numbers[self._wanted].to(self.device, torch.float64)

        return draw


def walk_of(
    market: Market, world: Market | Closes | None, times: Sequence[float], real_world: bool, draws: Draws
) -> Iterator[Tensor]:
    """The states of `market`'s factors at each of `times`, from today's, without any drops on ex-dates.

    Spots take the `world`'s returns, and a variance takes its values. Factors that the world lacks stay as
    they are today. Unless `real_world`, spots grow as the market's do under the risk-neutral drift.
    """
    if world is None:
        yield from simulated(_without_drops(market), times, real_world, draws)
        return
    model = model_of(market)
    today = model.start.to(draws.device).repeat(draws.paths, 1)
    if isinstance(world, Closes):
        names, spots = world.names, [1.0] * len(world.names)
        walk = _resampled(world, times, real_world, draws)
    else:
        names, spots = world.factors, [asset.spot for asset in world.assets]
        still = {} if real_world else {"drift": 0.0}
        walk = simulated(_without_drops(world, **still), times, True, draws)
    ours = [i for i, name in enumerate(market.factors) if name in names]
    theirs = [names.index(market.factors[i]) for i in ours]
    pairs = zip(ours, theirs, strict=True)
    scale = today.new_tensor([market.assets[i].spot / spots[k] if k < len(spots) else 1 for i, k in pairs])
    next(walk)
    yield today
    in_world = torch.tensor([name in names for name in market.names])
    for t, followed in zip(times[1:], walk, strict=True):
        states = today.clone()
        states[:, ours] = followed[:, theirs] * scale
        if not real_world:
            states[:, : len(in_world)] *= (model.carry.growth(0.0, t) * t * in_world).exp().to(states)
        yield states


def with_drops(walk: Iterable[Tensor], market: Market, times: Sequence[float]) -> Iterator[Tensor]:
    """The same returns, with the market's drops on its ex-dates, which are among `times`."""
    carry, assets, scale = Carry(market), len(market.assets), None
    for t, states in zip(times, walk, strict=True):
        states = states if scale is None else states * scale
        if dates.contains(carry.ex_dates, t):
            ratio = torch.ones_like(states)
            ratio[:, :assets] = carry.dropped(t, states)[:, :assets] / states[:, :assets]
            states, scale = states * ratio, ratio if scale is None else scale * ratio
        yield states


def _without_drops(market: Market, **changes: float) -> Market:
    assets = (asset.model_copy(update={"discrete_dividends": (), **changes}) for asset in market.assets)
    return market.model_copy(update={"assets": tuple(assets)})


def gapped(
    walk: Iterator[Tensor], gap: float, assets: int, times: Sequence[float], draws: Draws
) -> Iterator[Tensor]:
    """The same paths, with all spots making the return `gap` at one uniformly random time on each."""
    when = times[-1] * draws.source("gap", torch.rand)(1)
    for t, states in zip(times, walk, strict=True):
        yield torch.cat([states[:, :assets] * (1 + gap * (when < t).to(states)), states[:, assets:]], 1)


def simulated(market: Market, times: Sequence[float], real_world: bool, draws: Draws) -> Iterator[Tensor]:
    model, normals = model_of(market), draws.source("backtest", torch.randn)
    states = model.start.to(draws.device).repeat(draws.paths, 1)
    yield states
    for before, after in pairwise(times):
        states = model.step(states, before, after, normals(model.shocks(before, after)), real_world)
        yield states


def _resampled(history: Closes, times: Sequence[float], real_world: bool, draws: Draws) -> Iterator[Tensor]:
    """Prices from 1, by the circular block bootstrap of all the assets' returns together.

    Closes come at the history's mean spacing, from a random phase, and nothing random happens between them.
    So a step of any length has the history's variance on average. Unless `real_world`, prices do not grow.
    """
    returns = torch.tensor(history.prices, dtype=torch.float64).log().diff(dim=0).to(draws.device)
    excess = returns.exp().mean(0).log()
    trend = excess / history.period * real_world
    returns = returns - excess
    uniforms = draws.source("history", torch.rand)
    phase = uniforms(1)[:, 0]
    starts = (uniforms(int(times[-1] / history.period) // BLOCK_RETURNS + 2) * len(returns)).long()
    level, done = returns.new_zeros(draws.paths, returns.shape[1]), torch.zeros_like(phase, dtype=torch.long)
    yield level.exp()
    for before, t in pairwise(times):
        due = (phase + t / history.period).long()
        for _ in range(math.floor((t - before) / history.period + 1e-6) + 1):
            start = starts.gather(1, done[:, None] // BLOCK_RETURNS)[:, 0]
            is_due = done < due
            level = level + returns[(start + done % BLOCK_RETURNS) % len(returns)] * is_due[:, None]
            done = done + is_due
        yield (level + trend * t).exp()
