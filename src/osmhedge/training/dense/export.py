"""One trade's record, cut from the networks of the whole book."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from osmhedge.evidence.bounds import price_bounds
from osmhedge.evidence.residual import fresh_points, residual
from osmhedge.evidence.verdict import Findings, verdict
from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.rules import rule_for
from osmhedge.pricing.dense import networks_of, tensors_of
from osmhedge.pricing.evidence import DateFit
from osmhedge.pricing.record import Tensors, TradeRecord
from osmhedge.training.dense.system import own_factors

_REMEDY = "Raise solver.first_iterations, solver.iterations and grid.steps, or use solver=fast."
_SINGULAR = (
    "Some of its risk factors move as one, so this solver learns only the combinations of their Greeks that "
    "the market's moves reveal. Those suffice to hedge; use solver=fast for each Greek on its own."
)


@torch.no_grad()
def export(
    problem: Problem, trade: int, results: Sequence[Tensors], evaluations: int | None, like: Tensor
) -> TradeRecord:
    """`results` are the book's, from time 0 on. Without `evaluations` there are no bounds."""
    lived = dict(zip(problem.grid[:-1], results, strict=False))
    used = torch.tensor([problem.terms.factors.index(factor) for factor in own_factors(problem)])
    by_time = {time: _slice(result, trade, problem.terms.factors, used) for time, result in lived.items()}

    def continuation(time: float) -> Continuation | None:
        if time not in by_time:
            return None
        network = networks_of(by_time[time])["price"].to(like)
        return Continuation(lambda _: lambda points: network.to(points)(points)[:, 0])

    bounds = None
    if evaluations is not None and problem.driver.linear:
        bounds = price_bounds(problem, continuation, evaluations, like)
    fits = []
    for time, later in pairwise(problem.grid):
        rule, held = rule_for(problem, (time, later), continuation(later), [0]), continuation(time)
        assert held is not None
        gap = residual(rule, held, [0], fresh_points(problem, time, like))
        fits.append(DateFit(time, float(lived[time]["loss"][trade]), float(gap)))
    price = problem.product.price_today(continuation, like.device)
    evidence = verdict(problem, fits, Findings(price, float(problem.floors[0]), bounds), _REMEDY)
    if torch.linalg.eigvalsh(problem.model.correlation[used[:, None], used])[0] < 1e-6:
        evidence = replace(evidence, warnings=(*evidence.warnings, _SINGULAR))
    return TradeRecord.of(problem, "dense", by_time, {}, evidence)


def _slice(result: Tensors, trade: int, factors: tuple[int, ...], used: Tensor) -> Tensors:
    """The networks with their inputs in the order `factors`, and the trade's outputs for those at `used`."""
    order, size = torch.tensor(factors), len(factors)
    slope = trade * size + order[used]
    outputs = {
        "price": torch.tensor([trade]),
        "slope": slope,
        "bend": (slope[:, None] * size + order[used]).flatten(),
    }
    parts = {name: network.part(order, outputs[name]) for name, network in networks_of(result).items()}
    return {**tensors_of(parts), "own": used, "region": result["region"][:, order]}
