"""The interest rate that option quotes imply, from the slope of a call less a put against the strike."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from osmhedge.calibration.chains.carry import carry_of, continued
from osmhedge.calibration.chains.dividends import Search
from osmhedge.calibration.chains.expiry import Expiry
from osmhedge.calibration.chains.parity import scatter
from osmhedge.calibration.smiles.black import Array
from osmhedge.calibration.smiles.forwards import Forwards
from osmhedge.inputs.chains import Chain
from osmhedge.inputs.curves import Curve, Pillars, Term
from osmhedge.inputs.errors import InputError, Notify

_RATE_WALK = 0.01
"""How far a forward rate is expected to move in a year of maturity."""
_VAGUE = 0.0025
"""A rate whose standard error is above this gets a warning, or is refused if the quotes are American."""
_UNKNOWN = 0.01
"""A rate whose standard error is above this is refused."""
_SHORTEST = 2.5 / 365
_AMERICAN_RATES = (-0.02, 0.2)


def implied_rate(chains: Sequence[Chain], notify: Notify) -> Term:
    """A smooth curve from the European quotes. Without any, one rate from the Americans."""
    slopes, americans = [], []
    for chain in chains:
        paired = [x for x in Expiry.all_of(chain) if len(x.pairs) >= 2 and x.years > _SHORTEST]
        slopes += [(x.years, *x.pairs.discount()) for x in paired if not x.is_american]
        if expiries := [x for x in paired if x.is_american and len(x.pairs) >= 3]:
            americans.append((chain.spot, expiries))
    rate: Term
    if observed := [(t, -math.log(x), error / x) for t, x, error in slopes if x > 0]:
        curve, error = _smoothed(np.array(observed))
        rate, doubt = continued(curve, curve[-1][1]), f"the quotes give the rate only to within {error:.2%}"
    elif americans:
        rate, error = _american_rate(*max(americans, key=lambda x: x[1][-1].years))
        doubt = "American quotes say little of the rate. "
        doubt += f"They fit best at {rate:.2%}, give or take {error:.2%}"
    else:
        raise InputError(
            "No expiry has a call and a put at several strikes, so parity gives no rate. Give --rate."
        )
    if not error <= (_UNKNOWN if observed else _VAGUE):  # A skew or a dividend biases the Americans' too.
        raise InputError(f"{doubt[0].upper()}{doubt[1:]}. Give --rate.")
    if error > _VAGUE or not observed:
        notify(f"Warning: {doubt}. Give --rate.")
    return rate


def _smoothed(observed: Array) -> tuple[Pillars, float]:
    """The likeliest zero rates if the forward rate is a random walk, and the last one's standard error.

    Each observed row has years, rate × years and the standard error of that.
    """
    times = np.unique(observed[:, 0])
    starts = np.concatenate([[0], times[:-1]])
    design = (observed[:, :1] >= times) * (times - starts) / observed[:, 2:]
    steps = np.diff(np.eye(len(times)), axis=0) / (_RATE_WALK * np.sqrt(np.diff(times + starts) / 2))[:, None]
    covariance = np.linalg.inv(design.T @ design + steps.T @ steps)
    forwards, last = covariance @ design.T @ (observed[:, 1] / observed[:, 2]), (times - starts) / times[-1]
    zeros = np.cumsum(forwards * (times - starts)) / times
    pillars = tuple(zip(times.tolist(), zeros.round(6).tolist(), strict=True))
    return pillars, math.sqrt(last @ covariance @ last)


def _american_rate(spot: float | None, expiries: Sequence[Expiry]) -> tuple[float, float]:
    """The rate at which parity holds best on the three longest expiries, once premiums are taken off.

    Also its error. The premiums' own errors move all the pairs together, so more pairs do not lessen that.
    """
    used = list(dict.fromkeys([expiries[0], *expiries[-3:]]))

    def misses(rate: float) -> Array:
        curve = Curve.of(rate)
        level = carry_of(Search(used, spot, curve, None).under(()), spot, curve, (), ()).spot
        start = Forwards(level, curve, Curve.of(0.0))
        return np.concatenate([x.settled_by_yield(start)[1] for x in expiries[-3:]])

    fit = minimize_scalar(lambda x: np.abs(misses(x)).sum(), bounds=_AMERICAN_RATES, options={"xatol": 5e-4})
    left, other = misses(rate := float(fit.x)), misses(fit.x - _UNKNOWN)
    error = _UNKNOWN * scatter(left, 4) / max(math.sqrt(np.mean((other - left) ** 2)), 1e-9)
    return round(rate, 4), min(error, 1.0)
