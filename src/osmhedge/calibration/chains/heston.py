"""Heston's parameters, fitted to one asset's implied vols."""

import numpy as np
import torch
from scipy.optimize import least_squares

from osmhedge.calibration.chains.smile import Calibrated
from osmhedge.calibration.smiles import black
from osmhedge.calibration.smiles.black import Array
from osmhedge.inputs.assets import HestonAsset
from osmhedge.inputs.curves import Curve, Term
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market
from osmhedge.markets.heston import Heston

_NAMES = ("v0", "theta", "kappa", "eta", "rho")
_LOWEST, _HIGHEST = (1e-5, 1e-4, 0.05, 1e-3, -0.999), (9.0, 9.0, 30.0, 5.0, 0.999)
_HALVED = 1.8
"""A quote's weight is halved at this |d₁|, and falls fast beyond it: the model cannot follow the wings."""


def fitted_heston(calibrated: Calibrated, rate: Term) -> tuple[HestonAsset, Array]:
    """The Heston asset that fits the vols by least squares, and its own vol at each quote."""
    years, strikes, forwards, vols = calibrated.quotes[["expiry", "strike", "forward", "vol"]].to_numpy().T
    options = [
        Instrument.model_construct(
            type="put" if x < forward else "call", asset=calibrated.asset.name, strike=x, maturity=t
        )
        for t, x, forward in zip(years.tolist(), strikes.tolist(), forwards.tolist(), strict=True)
    ]
    growth, deviations = np.exp([Curve.of(rate).integral(0.0, t) for t in years]), vols * np.sqrt(years)
    wanted, d = black.time_values(forwards, strikes, deviations), black.upper_d(forwards, strikes, deviations)
    weights = 1 / ((1 + (d / _HALVED) ** 8) * black.vegas(forwards, strikes, deviations) * np.sqrt(years))
    terms = {x: getattr(calibrated.asset, x) for x in ("name", "spot", "dividend", "discrete_dividends")}

    def asset(parameters: Array) -> HestonAsset:
        return HestonAsset.model_validate(terms | dict(zip(_NAMES, parameters.tolist(), strict=True)))

    def values(parameters: Array) -> Array:
        model = Heston(Market(rate=rate, assets=(asset(parameters),)))
        with torch.no_grad():
            return model.options(options).greeks(0.0, model.start[None]).price[0].numpy() * growth

    level = float(np.median(vols[np.abs(d) <= np.quantile(np.abs(d), 0.3)]))
    start = np.clip([level**2, level**2, 2.0, 3 * level, -0.5], _LOWEST, _HIGHEST)
    solution = least_squares(
        lambda x: weights * (values(x) - wanted),
        start,
        bounds=(_LOWEST, _HIGHEST),
        x_scale=np.abs(start),
        diff_step=1e-4,
        ftol=1e-4,
        max_nfev=40,
    ).x.round(6)
    best = values(solution)
    by_expiry = (
        black.implied_vols(forwards[years == t][0], strikes[years == t], best[years == t], t)
        for t in np.unique(years)
    )
    return asset(solution), np.concatenate(list(by_expiry))
