"""A pricer whose values at one time and state are corrected by simulation."""

import math
from collections.abc import Iterable
from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.evidence.correction import correction_at
from osmhedge.expectation.inner_simulation import InnerSimulation
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.whole_paths import WholePaths
from osmhedge.inputs import dates
from osmhedge.markets.drivers import Discounting
from osmhedge.numerics.greeks import PathGreeks
from osmhedge.pricing.evidence import Evidence
from osmhedge.pricing.pricer import Pricer
from osmhedge.pricing.simulated import Simulated
from osmhedge.pricing.solution import Solution


def refined(pricer: Pricer, t: float, state: Float[Tensor, "1 factor"], trades: Iterable[int]) -> Pricer:
    """`pricer`, with the trades at these positions corrected near `t` and `state`.

    Their evidence then has the errors that are left there. Trades that cannot be simulated stay as they are:
    those of a baseline or of a format-1 model, and those with a driver that is not linear.
    """
    valuations, evidence = list(pricer.valuations), list(pricer.evidence)
    for j in trades if evidence else ():
        solution = valuations[j]
        if isinstance(solution, Simulated):
            measured = solution.measured(t, state[:, list(solution.terms.factors)])
            _, delta, gamma = measured.bars(WholePaths.of(solution.terms, solution.model).problem.floors)
            evidence[j] = replace(evidence[j], delta_error=delta, gamma_error=gamma)
        if not isinstance(solution, Solution) or not solution.networks.linear:
            continue
        is_eve = dates.within(solution.terms.ex_dates, t, t + dates.EVE)
        if t < solution.terms.maturity - dates.TOLERANCE and not is_eve:
            factors = state[:, list(solution.terms.factors)]
            valuations[j], evidence[j] = _refined(solution, evidence[j], t, factors)
    return Pricer(pricer.book, pricer.market, valuations, evidence, str(pricer.device))


@torch.no_grad()
def _refined(solution: Solution, evidence: Evidence, t: float, state: Tensor) -> tuple[Solution, Evidence]:
    terms, space = solution.terms, solution.space
    grid = (*(fit.time for fit in evidence.fits), terms.maturity)
    time = max(date for date in grid if date <= t + dates.TOLERANCE) if terms.american else t
    # In its last step before a kink the value changes too fast for an earlier date's error.
    if dates.contains(terms.kinks, grid[grid.index(time) + 1] if time in grid else t):
        time = t
    terms = replace(terms, events=grid[1:]) if terms.american else terms
    problem = Problem(
        terms, solution.model, Discounting(solution.model.market), grid, seed=0, given_space=space
    )
    uncorrected, point = replace(solution, correction=None), space.points(state)[0]
    like = state.to(problem.tuning.precision)
    correction, doubt = correction_at(
        uncorrected, problem, time, point, problem.tuning.ticket_evaluations, like
    )
    # Today's state has been corrected already, with more paths.
    if t > dates.TOLERANCE or not torch.allclose(state.cpu(), solution.model.start[None], rtol=1e-9):
        solution = replace(solution, correction=correction)

    greeks, assets = solution.continuation(t, state), len(solution.model.market.assets)
    parts = (greeks.price, greeks.delta[0, :assets], greeks.gamma[0, :assets, :assets])
    price, delta, gamma = (
        max(float(x.norm()), least) for x, least in zip(parts, problem.floors.tolist(), strict=True)
    )
    bend = PathGreeks(doubt.price, 0 * doubt.delta, doubt.gamma)
    delta_noise = 2 * float(space.lift(doubt.up_to(1), state).delta[0, :assets].norm()) / delta
    gamma_noise = 2 * float(space.lift(bend, state).gamma[0, :assets, :assets].norm()) / gamma

    # The simulation takes on the errors of the networks at its end, which its own moves blur. Over a move m,
    # an error e in the price changes delta by at most e / m, and gamma by √2 e / m².
    simulation = InnerSimulation.of(problem, solution.networks.at, time, terms.status)
    error = (evidence.price_error or 0.0) * price * (simulation.times[-1] < terms.maturity)
    move = float(simulation.reach[: len(space.leverage)].min()) * float(state[0, :assets].min())
    return solution, replace(
        evidence,
        delta_error=math.hypot(delta_noise, min(error / move / delta, evidence.delta_error or 0.0)),
        gamma_error=math.hypot(
            gamma_noise, min(math.sqrt(2) * error / move**2 / gamma, evidence.gamma_error or 0.0)
        ),
    )
