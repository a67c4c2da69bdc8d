"""Heston's stochastic volatility model, for one asset."""

import math

import torch
from torch import Tensor

from osmhedge.inputs.market import HestonAsset, Market
from osmhedge.markets.chart import Chart, chain_rule
from osmhedge.markets.model import MarketModel
from osmhedge.numerics.quote import Quote
from osmhedge.numerics.seeds import stream

_SCATTER_STEPS = 8


class Heston(MarketModel):
    """The state is (spot, variance). Volatility risk has no premium, so only the spot's drift has two forms.

    The default step is Andersen's quadratic-exponential (QE) scheme, which matches the variance's first two
    moments whether or not the Feller condition holds. `reflected_euler` is the paper's step.
    """

    def __init__(self, market: Market) -> None:
        super().__init__(market)
        (asset,) = market.assets
        assert isinstance(asset, HestonAsset)
        self.asset = asset
        # Mean reversion, and the variance's move relative to its level, both stay small within a sub-step.
        self._longest_step = min(0.02, 0.1 / max(asset.kappa, asset.eta**2 / (4 * asset.theta), 1e-9))

    @property
    def start(self) -> Tensor:
        return torch.tensor([self.asset.spot, self.asset.v0], dtype=torch.float64)

    @property
    def correlation(self) -> Tensor:
        return torch.tensor([[1.0, self.asset.rho], [self.asset.rho, 1.0]], dtype=torch.float64)

    def shocks(self, dt: float) -> int:
        return 2 * max(1, math.ceil(dt / self._longest_step - 1e-6))

    def step(self, states: Tensor, dt: float, shock: Tensor, real_world: bool = False) -> Tensor:
        advance = self.qe_step if self.market.scheme == "qe" else self._reflected_euler_step
        pairs = shock.split(2, dim=-1)
        for pair in pairs:
            states = advance(states, dt / len(pairs), pair, real_world)
        return states

    def drift(self, states: Tensor, real_world: bool = False) -> Tensor:
        spot, variance = states.unbind(-1)
        reversion = self.asset.kappa * (self.asset.theta - variance)
        return torch.stack([self._growth(real_world) * spot, reversion], -1)

    def diffusion(self, states: Tensor) -> Tensor:
        rho = self.asset.rho
        return self.volatility(states)[..., None] * states.new_tensor([[math.sqrt(1 - rho**2), rho], [0, 1]])

    def volatility(self, states: Tensor) -> Tensor:
        spot, variance = states.unbind(-1)
        vol = variance.clamp(min=1e-12).sqrt()
        return torch.stack([spot * vol, self.asset.eta * vol], -1)

    def chart(self, directions: Tensor | None = None) -> Chart:
        return ReturnAndVol(self)

    def _growth(self, real_world: bool) -> float:
        return self.market.drifts[0] if real_world else self.market.rate - self.asset.dividend

    def _reflected_euler_step(self, states: Tensor, dt: float, shock: Tensor, real_world: bool) -> Tensor:
        noise = (self.diffusion(states) * shock[..., None, :]).sum(-1)
        return (states + self.drift(states, real_world) * dt + noise * math.sqrt(dt)).abs()

    def qe_step(self, states: Tensor, dt: float, shock: Tensor, real_world: bool) -> Tensor:
        kappa, theta, eta, rho = self.asset.kappa, self.asset.theta, self.asset.eta, self.asset.rho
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
        log_return = self._growth(real_world) * dt - integrated / 2 + leverage + noise
        return torch.stack([spot * log_return.exp(), following], -1)


class ReturnAndVol(Chart):
    """u = (log(S / S₀), √(v + floor)). Values are nearly linear in the root; the floor keeps it smooth."""

    is_exact = False

    def __init__(self, model: Heston) -> None:
        asset = model.asset
        typical = (asset.v0 + asset.theta) / 2
        self._model, self._floor = model, typical / 4
        self.origin = self.points(model.start)
        # With a large eta the variance is mostly near zero, and moves of its root are far below eta / 2.
        vols = model.start.new_tensor([math.sqrt(typical), min(asset.eta / 2, 2 * math.sqrt(typical))])
        self.covariance = vols[:, None] * model.correlation * vols
        self.trend = model.start.new_tensor([model.market.rate - asset.dividend - typical / 2, 0.0])
        self.growth = model.start.new_tensor([model.market.rate - asset.dividend, 0.0])
        self.leverage = model.start.new_ones(1)

    def reach(self, years: float) -> Tensor:
        # Mean reversion bounds the variance's moves, and vega is wanted even where it does not move.
        spot, root = super().reach(years)
        most = 0.7 * math.sqrt(self._floor)
        return torch.stack([spot, root.clamp(most / 2, most)])

    def spread(self, maturity: float) -> Tensor:
        return torch.stack([super().spread(maturity)[0], self.reach(math.inf)[1]])

    def points(self, states: Tensor) -> Tensor:
        spot, variance = states.unbind(-1)
        return torch.stack([(spot / self._model.asset.spot).log(), (variance + self._floor).sqrt()], -1)

    def states(self, points: Tensor) -> Tensor:
        log_return, root = points.unbind(-1)
        # The mirror keeps a point that was nudged below zero variance usable.
        return torch.stack([self._model.asset.spot * log_return.exp(), (root**2 - self._floor).abs()], -1)

    def lift(self, quote: Quote, states: Tensor) -> Quote:
        spot, root = states[:, 0], (states[:, 1] + self._floor).sqrt()
        slope = torch.stack([1 / spot, 0.5 / root], 1)
        return chain_rule(quote, slope, torch.stack([-1 / spot**2, -0.25 / root**3], 1))

    def shocks(self, dt: float) -> int:
        return self._model.shocks(dt)

    def step(self, points: Tensor, dt: float, shock: Tensor) -> Tensor:
        return self.points(self._model.step(self.states(points), dt, shock))

    def scatter(self, t: float, start: Tensor, shock: Tensor, realism: Tensor) -> Tensor:
        # A few coarse steps, on a Brownian bridge to `shock`, give the spot the fat tails that it has.
        bridge = torch.randn(_SCATTER_STEPS, *shock.shape, generator=stream("bridge", t)).to(shock)
        states, market = self.states(start), self._model.market
        for part in bridge - bridge.mean(0) + shock / math.sqrt(_SCATTER_STEPS) if t else ():
            states = self._model.qe_step(states, t / _SCATTER_STEPS, part, real_world=False)
        premium = market.drifts[0] - float(self.growth[0])
        log_return = self.points(states)[:, 0].clamp(min=-20) + realism[:, 0] * premium * t
        return torch.stack([log_return, (states[:, 1] + 1.01 * self._floor).sqrt()], 1)


def _surprise(spread: Tensor, eta: float, shock: Tensor) -> Tensor:
    """(X - 1) / eta, for X ≥ 0 of mean 1 and variance eta² · spread. It has a limit as eta vanishes.

    X is a squared normal, or for a large variance a mass at 0 and a tail.
    """
    variance = eta**2 * spread
    share = spread / (2 + 2 * (1 - variance.clamp(max=1.5) / 2).sqrt())
    quadratic = 2 * (share * (1 - eta**2 * share).clamp(min=1e-9)).sqrt() * shock
    quadratic = quadratic + eta * share * (shock**2 - 1)
    alive = 2 / (variance + 1)
    exponential = (alive.log() - torch.special.log_ndtr(-shock)).clamp(min=0) / alive
    return torch.where(variance <= 1.5, quadratic, (exponential - 1) / max(eta, 1e-9))
