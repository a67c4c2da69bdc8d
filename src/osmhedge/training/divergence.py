"""Whether a training ended with numbers that cannot be a price of its trade."""

from osmhedge.expectation.problem import NEGLIGIBLE, Problem
from osmhedge.pricing.evidence import Evidence
from osmhedge.training.failure import TrainingFailed

_ROUGH = 0.25
"""An error below this share of the price leaves a rough price, which the warnings describe."""


def require_convergence(name: str, problem: Problem, evidence: Evidence) -> None:
    if (sign := _divergence(problem, evidence)) is not None:
        raise TrainingFailed(
            f"The price of trade {name!r} diverged: {sign}. Look for extreme vols in its market, such as the "
            "far strikes of a short expiry, or raise grid.steps."
        )


def _divergence(problem: Problem, evidence: Evidence) -> str | None:
    """What shows that the training diverged, if it did.

    An error counts only if it is large beside the price and beside the trade's size. The price alone would
    condemn a worthless trade, and the size alone one whose value comes from coupons or from a driver.
    """
    price = evidence.network_price
    worst = max((fit.residual for fit in evidence.fits), key=_nan_last, default=0.0)
    low, high = evidence.bounds.interval if evidence.bounds else (price, price)
    if not high - low <= abs(low + high) / 2 and not high - low <= _at_the_money(problem):
        return f"its 95% interval is {low:.3g} to {high:.3g}"
    error = max(worst, low - price, price - high, key=_nan_last)
    if not error <= _ROUGH * abs(price) and not error <= _most_paid(problem):
        return f"its networks give {price:.3g}, and miss a fresh simulation by {error:.3g}"
    return None


def _nan_last(value: float) -> tuple[bool, float]:
    return value != value, value


def _at_the_money(problem: Problem) -> float:
    is_worthless = not problem.terms.payoff(problem.probe).any()
    return _most_paid(problem) if is_worthless else float(problem.floors[0]) / NEGLIGIBLE


def _most_paid(problem: Problem) -> float:
    """The largest payoff in the trained region. A trade that pays nothing there is measured by its spots."""
    return float(problem.terms.payoff(problem.probe).abs().max()) or float(problem.probe.median())
