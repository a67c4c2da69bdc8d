"""Black's formula and its inverse, for options out of the money. Prices are not discounted."""

from typing import Any

import numpy as np
from lets_be_rational import implied_volatility_from_a_transformed_rational_guess as _implied
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

Array = NDArray[np.floating[Any]]


def upper_d(forward: ArrayLike, strikes: Array, deviations: Array) -> Array:
    """d₁, where a deviation is vol · √years."""
    return np.log(np.divide(forward, strikes)) / deviations + deviations / 2


def time_values(forward: float | Array, strikes: Array, deviations: Array) -> Array:
    """The price of the put at strikes below the forward, and of the call at the others."""
    sign, d = np.where(strikes < forward, -1.0, 1.0), upper_d(forward, strikes, deviations)
    return sign * (forward * ndtr(sign * d) - strikes * ndtr(sign * (d - deviations)))


def vegas(forward: float | Array, strikes: Array, deviations: Array) -> Array:
    """The derivatives of the price in the deviation."""
    return forward * np.exp(-(upper_d(forward, strikes, deviations) ** 2) / 2) / np.sqrt(2 * np.pi)


def implied_vols(forward: float, strikes: Array, values: Array, years: float) -> Array:
    """The vols that give these time values, by Jäckel's method. NaN where no vol does."""
    return np.array(
        [
            _implied(value, forward, strike, years, -1 if strike < forward else 1)
            if 1e-14 * forward < value < (1 - 1e-9) * min(forward, strike)
            else np.nan
            for strike, value in zip(strikes.tolist(), values.tolist(), strict=True)
        ]
    )
