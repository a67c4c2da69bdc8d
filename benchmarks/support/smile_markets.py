"""Invented smiles. Where each spot plus a constant is log-normal, values are known exactly."""

import math
from itertools import pairwise

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import poisson, qmc

from osmhedge import Asset, Market
from osmhedge.calibration.smiles import black
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.contracts.terms import terms_of
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.valuation import Valuation
from support.references.differences import generator_bands


def black_call(forward, strike, deviation):
    d = math.log(forward / strike) / deviation + deviation / 2
    return forward * ndtr(d) - strike * ndtr(d - deviation)


def implied_vol(shift, vol, moneyness, years):
    """Where spot / forward + `shift` is log-normal with this `vol`."""
    price = black_call(1 + shift, moneyness + shift, vol * math.sqrt(years))
    return brentq(lambda x: black_call(1, moneyness, x * math.sqrt(years)) - price, 1e-3, 20, xtol=1e-13)


def shifted_market(
    shifts, vols, rate=0.03, dividend=0.01, correlation=0.5, expiries=(0.25, 0.5, 1, 2), spots=None
):
    """Each table has 13 strikes, to three deviations on each side. `vols` are those near the money."""
    assets = []
    for i, (shift, vol) in enumerate(zip(shifts, vols, strict=True)):
        spot, rows = spots[i] if spots else 100, []
        for years in expiries:
            levels = (1 + shift) * np.exp(
                vol / (1 + shift) * math.sqrt(years) * np.linspace(-3, 3, 13)
            ) - shift
            forward = spot * math.exp((rate - dividend) * years)
            rows += [
                (years, forward * x, implied_vol(shift, vol / (1 + shift), x, years))
                for x in levels
                if x > 0.1
            ]
        assets.append(Asset(name=f"S{i}", spot=spot, vol=rows, dividend=dividend))
    return Market(rate=rate, assets=assets, correlation=correlation)


def ssvi_vol(vol, skew, bend, moneyness, years):
    """Gatheral and Jacquier's (2014) surface. It is free of arbitrage if bend · (1 + |skew|) is at most 2."""
    variance = vol**2 * years
    x = bend * np.log(moneyness) / math.sqrt(variance * (1 + variance))
    return vol * np.sqrt((1 + skew * x + np.sqrt((x + skew) ** 2 + 1 - skew**2)) / 2)


def ssvi_table(market, vol, skew, bend, expiries):
    """For the market's first asset."""
    forwards, rows = Forwards.of(market.assets[0], market.rate), []
    for years in map(float, expiries):
        levels = np.exp(vol * math.sqrt(years) * np.linspace(-4, 2.5, 14))
        rows += zip(
            [years] * 14, forwards.at(years) * levels, ssvi_vol(vol, skew, bend, levels, years), strict=True
        )
    return rows


def jump_calls(strikes, years, vol, rate, mean, spread):
    """Merton's, on a forward of 1: jumps come at this yearly `rate`, with normal logarithms."""
    counts, growth = np.arange(30)[:, None], math.exp(mean + spread**2 / 2)
    forwards = growth**counts * math.exp(-rate * years * (growth - 1))
    deviations = np.sqrt(vol**2 * years + counts * spread**2)
    d = np.log(forwards / strikes) / deviations + deviations / 2
    return poisson.pmf(counts, rate * years)[:, 0] @ (forwards * ndtr(d) - strikes * ndtr(d - deviations))


def jump_table(market, expiries, vol, *jumps):
    """A whole chain of the first asset, out to a price of 1e-5 of the spot. Its short wings are steep."""
    forwards, rows = Forwards.of(market.assets[0], market.rate), []
    for years in map(float, expiries):
        levels = np.exp(
            vol * math.sqrt(years) * np.sinh(np.linspace(-3.4, 3, 33)).clip(-2 / (vol * years**0.5))
        )
        levels = np.unique(levels)
        values = jump_calls(levels, years, vol, *jumps) - (1 - levels).clip(min=0)
        levels, values = levels[values > 1e-5], values[values > 1e-5]
        vols = black.implied_vols(1.0, levels, values, years)
        rows += zip([years] * len(levels), forwards.at(years) * levels, vols, strict=True)
    return rows


def skewed_market(size, **terms):
    """Up to three assets, whose local vols fall from b to a as the spot rises, and are c at the forward."""
    shapes = ((0.12, 0.6, 0.2, 0.12, 0.02), (0.17, 0.65, 0.26, 0.15, 0.01), (0.23, 0.75, 0.32, 0.17, 0.03))
    y, assets, expiries = np.linspace(-4, 3, 2801), [], (1 / 12, 0.25, 0.5, 1, 1.5, 2.01)
    for name, (a, b, c, width, dividend) in zip("ABC", shapes[:size], strict=False):
        vols = a + (b - a) / (1 + (b - c) / (c - a) * np.exp(y / width))
        bands, paid, rows = generator_bands(y, vols**2, 0.0, 0.0), (1 - np.exp(y)).clip(min=0), []
        calls, identity = paid, np.array([[0.0], [1.0], [0.0]])
        for start, years in pairwise((0.0, *expiries)):  # Dupire's equation, by implicit steps.
            for step in np.diff(np.linspace(start**0.5, years**0.5, 400) ** 2):
                calls = solve_banded((1, 1), identity - step * bands, calls)
            strikes = np.exp(c * math.sqrt(years) * np.linspace(-5, 2.2, 19))
            values = CubicSpline(y, calls)(np.log(strikes)) - (1 - strikes).clip(min=0)
            forward = 100 * math.exp((0.03 - dividend) * years)
            rows += zip(
                [years] * 19, forward * strikes, black.implied_vols(1.0, strikes, values, years), strict=True
            )
        assets.append(Asset(name=name, spot=100, vol=rows, dividend=dividend))
    correlation = np.array([[1, 0.6, 0.5], [0.6, 1, 0.4], [0.5, 0.4, 1]])[:size, :size]
    return Market(rate=0.03, assets=assets, correlation=correlation, **terms)


class ShiftedValuation(Valuation):
    """A European's, by Sobol draws: pathwise deltas, and gammas as their likelihood-ratio derivative."""

    def __init__(self, trade, market, shifts, vols, draws=2**17, seed=0):
        super().__init__(terms_of(trade, market, 1))
        self.rate, self.growth = market.rate, market.rate - market.assets[0].dividend
        shifts, spots = torch.tensor(shifts).double(), torch.tensor(market.levels).double()
        self.spots, self.shifts, self.vols = spots, shifts * spots, torch.tensor(vols) / (1 + shifts)
        self.root = self.vols[:, None] * torch.linalg.cholesky(
            torch.tensor(market.correlation_matrix).double()
        )
        half = torch.from_numpy(qmc.MultivariateNormalQMC([0.0] * len(vols), seed=seed).random(draws // 2))
        self.shocks = torch.cat([half, -half])

    def outside(self, t, states):
        """Where paths often leave the tables, beyond which a local vol has wings of its own."""
        growth, maturity = math.exp(self.growth * t), self.terms.maturity
        moved = (
            (states / growth + self.shifts).clamp(min=1e-9) / (self.spots + self.shifts)
        ).log() / self.vols
        return (moved.abs() + 1.5 * math.sqrt(maturity - t) > 3.3 * math.sqrt(maturity)).any(1)

    def continuation(self, t, states, order=2):
        left, shifts = self.terms.maturity - t, self.shifts * math.exp(self.growth * t)
        root, carried = self.root * math.sqrt(left), math.exp(self.growth * left)
        growth = carried * (self.shocks @ root.T - self.vols**2 * left / 2).exp()
        scores, found = self.shocks @ torch.linalg.inv(root), []
        for state in states + shifts:
            paid = self.terms.payoff.greeks((state * growth - carried * shifts).clamp(min=1e-9), 1)
            first = (slopes := paid.delta * state * growth).mean(0)
            second = (slopes - first).T @ scores / len(scores)
            gamma = ((second + second.T) / 2 - torch.diag(first)) / state / state[:, None]
            found.append((paid.price.mean(), first / state, gamma))
        greeks = PathGreeks(*map(torch.stack, zip(*found, strict=True)))
        return greeks.scaled(math.exp(-self.rate * left)).up_to(order)


SHIFTS, VOLS = (0.5, 1.0, 0.3), (0.2, 0.25, 0.3)
