"""Heston's stochastic volatility model, for one asset."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from osmhedge.inputs.assets import HestonAsset
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.limits import MAX_MATURITY
from osmhedge.inputs.market import Market
from osmhedge.markets.formulas.cosine import CosineOptions
from osmhedge.markets.formulas.options import Options
from osmhedge.markets.model import MarketModel
from osmhedge.markets.state_space import StateSpace, chain_rule
from osmhedge.markets.stepped import SteppedSpace
from osmhedge.numerics.greeks import PathGreeks


class Heston(MarketModel):
    """The state is (spot, variance). Volatility risk has no premium, so only the spot's drift has two forms.

    The default step is Andersen's quadratic-exponential (QE) scheme, which matches the variance's first two
    moments whether or not the Feller condition holds. `reflected_euler` is the paper's step.
    """

    asset = HestonAsset
    is_steady = True

    def __init__(self, market: Market) -> None:
        super().__init__(market)
        (asset,) = market.assets
        assert isinstance(asset, HestonAsset)
        self.parameters = asset
        # Mean reversion, and the variance's move relative to its level, both stay small within a move.
        self.longest_step = min(0.02, 0.1 / max(asset.kappa, asset.eta**2 / (4 * asset.theta), 1e-9))
        # Where the variance can reach zero, a move's bias falls slowly, and more moves in a step add noise.
        self.dates_per_step = 2 if asset.eta**2 > 2 * asset.kappa * asset.theta else 1

    @cached_property
    def correlation(self) -> Tensor:
        return torch.tensor([[1.0, self.parameters.rho], [self.parameters.rho, 1.0]], dtype=torch.float64)

    @cached_property
    def correlation_root(self) -> Tensor:
        return self.start.new_tensor([[math.sqrt(1 - self.parameters.rho**2), self.parameters.rho], [0, 1]])

    def drift(self, t: float, states: Tensor, real_world: bool = False) -> Tensor:
        spot, variance = states.unbind(-1)
        reversion = self.parameters.kappa * (self.parameters.theta - variance)
        return torch.stack([float(self.carry.growth(t, t, real_world)) * spot, reversion], -1)

    def volatility(self, t: float, states: Tensor) -> Tensor:
        spot, variance = states.unbind(-1)
        vol = variance.clamp(min=1e-12).sqrt()
        return torch.stack([spot * vol, self.parameters.eta * vol], -1)

    def vol_rise(self, states: Tensor, shifted: MarketModel) -> Tensor:
        shift, variance = math.sqrt(shifted.start[1]) - math.sqrt(self.parameters.v0), states[..., 1:]
        return torch.nn.functional.pad(shift * (2 * variance.sqrt() + shift), (1, 0))

    def space(self, directions: Tensor | None = None) -> StateSpace:
        return ReturnAndVol(self)

    def options(self, instruments: Sequence[Instrument]) -> Options:
        return CosineOptions(self.market, instruments, self.carry, self.parameters)

    def move(self, states: Tensor, start: float, end: float, shock: Tensor, real_world: bool) -> Tensor:
        if self.market.scheme == "qe":
            return self.qe_move(states, start, end, shock, real_world)
        noise, dt = (self.diffusion(start, states) * shock[..., None, :]).sum(-1), end - start
        return (states + self.drift(start, states, real_world) * dt + noise * math.sqrt(dt)).abs()

    def qe_move(self, states: Tensor, start: float, end: float, shock: Tensor, real_world: bool) -> Tensor:
        asset, dt = self.parameters, end - start
        kappa, theta, eta, rho = asset.kappa, asset.theta, asset.eta, asset.rho
        spot, variance = states.unbind(-1)
        spot_shock, variance_shock = shock.unbind(-1)
        decay = math.exp(-kappa * dt)
        window = -math.expm1(-kappa * dt) / kappa
        mean = theta + (variance - theta) * decay
        spread = window * (variance * decay + theta * kappa * window / 2) / mean**2
        surprise = mean * _surprise(spread, eta, variance_shock)
        following = (mean + eta * surprise).clamp(min=0)

        expected = theta * dt + (variance - theta) * window
        integrated = (expected + eta * surprise * dt / 2).clamp(min=1e-14)
        # Scaled so that, with a vanishing eta, the spot's variance is exactly the integrated one.
        leverage = rho * (expected / spread).sqrt() / mean * surprise
        noise = ((1 - rho**2) * integrated + 1e-16).sqrt() * spot_shock
        log_return = float(self.carry.growth(start, end, real_world)) * dt - integrated / 2 + leverage + noise
        return torch.stack([spot * log_return.exp(), following], -1)


class ReturnAndVol(SteppedSpace):
    """u = (log(S / S₀), √(v + floor)). Values are nearly linear in the root; the floor keeps it smooth."""

    def __init__(self, model: Heston) -> None:
        self._heston, self._asset = model, model.parameters
        self._typical = (self._asset.v0 + self._asset.theta) / 2
        self._floor = self._typical / 4
        super().__init__(model)

    def reach(self, start: float, end: float) -> Tensor:
        # Mean reversion bounds the variance's moves, and vega is wanted even where it does not move.
        spot, root = super().reach(start, end)
        most = 0.7 * math.sqrt(self._floor)
        return torch.stack([spot, root.clamp(most / 2, most)])

    def spread(self, maturity: float) -> Tensor:
        return torch.stack([super().spread(maturity)[0], self.reach(0.0, MAX_MATURITY)[1]])

    def points(self, states: Tensor) -> Tensor:
        spot, variance = states.unbind(-1)
        return torch.stack([(spot / self._asset.spot).log(), (variance + self._floor).sqrt()], -1)

    def states(self, points: Tensor) -> Tensor:
        log_return, root = points.unbind(-1)
        # The mirror keeps a point that was nudged below zero variance usable.
        return torch.stack([self._asset.spot * log_return.exp(), (root**2 - self._floor).abs()], -1)

    def lift(self, greeks: PathGreeks, states: Tensor) -> PathGreeks:
        spot, root = states[:, 0], (states[:, 1] + self._floor).sqrt()
        slope = torch.stack([1 / spot, 0.5 / root], 1)
        return chain_rule(greeks, slope, torch.stack([-1 / spot**2, -0.25 / root**3], 1))

    def scatter(self, t: float, start: Tensor, shock: Tensor, realism: Tensor) -> Tensor:
        log_return, root = super().scatter(t, start, shock, realism).unbind(1)
        return torch.stack([log_return, (root**2 + 0.01 * self._floor).sqrt()], 1)

    def _coarse_move(self, states: Tensor, start: float, end: float, shock: Tensor) -> Tensor:
        return self._heston.qe_move(states, start, end, shock, False)

    def _typical_vols(self, t: float) -> Tensor:
        # With a large eta the variance is mostly near zero, and moves of its root are far below eta / 2.
        vol = math.sqrt(self._typical)
        return self.origin.new_tensor([vol, min(self._asset.eta / 2, 2 * vol)])


def _surprise(spread: Tensor, eta: float, shock: Tensor) -> Tensor:
    """The QE draw (X - 1) / eta, for X ≥ 0 of mean 1 and variance eta² · spread.

    X is a squared normal or, if its variance is large, a mass at 0 and an exponential tail. The result has a
    limit as eta vanishes.
    """
    variance = eta**2 * spread
    share = spread / (2 + 2 * (1 - variance.clamp(max=1.5) / 2).sqrt())
    quadratic = 2 * (share * (1 - eta**2 * share).clamp(min=1e-9)).sqrt() * shock
    quadratic = quadratic + eta * share * (shock**2 - 1)
    alive = 2 / (variance + 1)
    exponential = (alive.log() - torch.special.log_ndtr(-shock)).clamp(min=0) / alive
    return torch.where(variance <= 1.5, quadratic, (exponential - 1) / max(eta, 1e-9))
