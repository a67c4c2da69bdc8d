"""The interest rate that option quotes imply, from the slope of a call less a put against the strike."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from osmhedge.calibration.chains.carry import carry_of, continued, through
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
_VAGUE, _UNKNOWN = 0.0025, 0.01
"""The standard errors of the rate that call for a warning, and for a refusal."""
_SHORTEST = 2.5 / 365
_AMERICAN_RATES = (-0.02, 0.2)


def implied_rate(chains: Sequence[Chain], notify: Notify) -> Term:
    """A smooth curve from the European quotes. Without any, one rate from the Americans."""
    paired = [
        [x for x in Expiry.all_of(chain) if len(x.pairs) >= 2 and x.years > _SHORTEST] for chain in chains
    ]
    found = [(x.years, *x.pairs.discount()) for own in paired for x in own if not x.is_american]
    americans = [
        (chain, [x for x in own if x.is_american and len(x.pairs) >= 3])
        for chain, own in zip(chains, paired, strict=True)
    ]
    rate: Term
    if found := [(t, -math.log(x), error / x) for t, x, error in found if x > 0]:
        curve, error = _smoothed(np.array(found))
        rate, doubt = continued(curve, curve[-1][1]), f"the quotes give the rate only to within {error:.2%}"
    elif americans := [(chain, own) for chain, own in americans if own]:
        chain, expiries = max(americans, key=lambda own: own[1][-1].years)
        rate, error = _american_rate(chain.spot, expiries)
        doubt = (
            f"American quotes say little of the rate. They fit best at {rate:.2%}, give or take {error:.2%}"
        )
    else:
        raise InputError(
            "No expiry has a call and a put at several strikes, so parity gives no rate. Give --rate."
        )
    if not error <= (_UNKNOWN if found else _VAGUE):  # A skew or a dividend biases the Americans' too.
        raise InputError(f"{doubt[0].upper()}{doubt[1:]}. Give --rate.")
    if error > _VAGUE or not found:
        notify(f"Warning: {doubt}. Give --rate.")
    return rate


def _smoothed(found: Array) -> tuple[Pillars, float]:
    """From rows of years, rate × years and its error. Also the error of the last zero rate."""
    times = np.unique(found[:, 0])
    starts = np.concatenate([[0], times[:-1]])
    design = (found[:, :1] >= times) * (times - starts) / found[:, 2:]
    steps = np.diff(np.eye(len(times)), axis=0) / (_RATE_WALK * np.sqrt(np.diff(times + starts) / 2))[:, None]
    covariance = np.linalg.inv(design.T @ design + steps.T @ steps)
    forwards, last = covariance @ design.T @ (found[:, 1] / found[:, 2]), (times - starts) / times[-1]
    zeros = np.cumsum(forwards * (times - starts)) / times
    return tuple(zip(times.tolist(), zeros.round(6).tolist(), strict=True)), math.sqrt(
        last @ covariance @ last
    )


def _american_rate(spot: float | None, expiries: Sequence[Expiry]) -> tuple[float, float]:
    """That at which parity holds best on the three longest expiries, once the premiums are taken off.

    Also its error. The premiums' own errors move all the pairs together, so more pairs do not lessen that.
    """

    used = list(dict.fromkeys([expiries[0], *expiries[-3:]]))

    def misses(rate: float) -> Array:
        curve = Curve.of(rate)
        level = carry_of(Search(used, spot, curve, None).under(()), spot, curve, (), ()).spot
        start = Forwards(level, curve, Curve.of(0.0))
        return np.concatenate([x.settled(partial(through, start, x.years), curve)[1] for x in expiries[-3:]])

    found = minimize_scalar(
        lambda x: np.abs(misses(x)).sum(), bounds=_AMERICAN_RATES, options={"xatol": 5e-4}
    )
    left, other = misses(rate := float(found.x)), misses(found.x - _UNKNOWN)
    error = _UNKNOWN * scatter(left, 4) / max(math.sqrt(np.mean((other - left) ** 2)), 1e-9)
    return round(rate, 4), min(error, 1.0)
