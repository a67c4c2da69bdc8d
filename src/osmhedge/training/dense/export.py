"""One trade's record, cut from the networks of the whole book."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from osmhedge.evidence.assessment import assess, record_of
from osmhedge.evidence.bounds import price_bounds
from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.problem import Problem
from osmhedge.pricing.dense import networks_of, tensors_of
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
    own = torch.tensor([problem.terms.factors.index(factor) for factor in own_factors(problem)])
    by_time = {time: _slice(result, trade, problem.terms.factors, own) for time, result in lived.items()}

    def continuation(time: float) -> Continuation | None:
        if time not in by_time:
            return None
        network = networks_of(by_time[time])["price"].to(like)
        return Continuation(lambda _: lambda points: network.to(points)(points)[:, 0])

    bounds = None
    if evaluations is not None and problem.driver.linear:
        bounds = price_bounds(problem, continuation, evaluations, like)
    losses = {time: float(result["loss"][trade]) for time, result in lived.items()}
    evidence = assess(problem, continuation, losses, bounds, _REMEDY, like)
    if torch.linalg.eigvalsh(problem.model.correlation[own[:, None], own])[0] < 1e-6:
        evidence = replace(evidence, warnings=(*evidence.warnings, _SINGULAR))
    return record_of(problem, "dense", by_time, evidence, {})


def _slice(result: Tensors, trade: int, factors: tuple[int, ...], own: Tensor) -> Tensors:
    """The networks with their inputs in the order `factors`, and the trade's outputs for those at `own`."""
    order, size = torch.tensor(factors), len(factors)
    slope = trade * size + order[own]
    outputs = {
        "price": torch.tensor([trade]),
        "slope": slope,
        "bend": (slope[:, None] * size + order[own]).flatten(),
    }
    parts = {name: network.part(order, outputs[name]) for name, network in networks_of(result).items()}
    return {**tensors_of(parts), "own": own, "region": result["region"][:, order]}
