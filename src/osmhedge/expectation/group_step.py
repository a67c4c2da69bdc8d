"""One step's labels for a group of statuses, from the few whose values span all the others'."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.contracts.events import Statuses
from osmhedge.expectation.across_levels import Crossing
from osmhedge.expectation.continuation import Continuation
from osmhedge.expectation.pathwise import Labels, Step
from osmhedge.expectation.problem import Problem
from osmhedge.expectation.states import scatter
from osmhedge.markets.drivers import Period

_PILOT, _PILOT_PAIRS = 128, 1
_SPANNED = 1e-3
"""A status whose value the chosen ones give within this share of its scatter needs no labels of its own."""
_MOST_CHOSEN = 5


@dataclass(frozen=True)
class GroupStep:
    steps: Sequence[Step]
    """One for each chosen status."""
    chosen: Sequence[int]
    mixing: Float[Tensor, "status chosen"] | None
    """Every status's value from the chosen ones'. None for a group of one."""
    crossing: Crossing | None
    """Where the step has jumps to cross."""

    @classmethod
    def of(
        cls,
        problem: Problem,
        period: Period,
        held: Continuation | None,
        group: Sequence[int],
        theta: float,
        generator: torch.Generator,
        like: Tensor,
    ) -> "GroupStep":
        product, crossing, chosen, mixing = problem.terms.product, None, group, None
        jumps = problem.jumps_at(period[1])
        if product.has_levels:
            crossing = Crossing.of(problem, period, held)
            if product.barrier is None or not any(map(product.barrier.threatens, group)):
                crossing = crossing.unwatched()
            if len(group) > 1:
                chosen, mixing = _spanning(
                    crossing, sorted({*group} & {*product.possible(period[0])}), generator, like
                )
            jumps = bool(product.levels(period[1]) or crossing.course.barrier)
            crossing = crossing if jumps else None
        explicit = 0.0 if problem.driver.linear else 1 - theta
        steps = [
            Step(problem, *period, problem.product.value(period[1], held, x), jumps, explicit) for x in chosen
        ]
        return cls(steps, chosen, mixing, crossing)

    @property
    def outline(self) -> Step:
        """A step whose value has the kinks of them all: that of the status least like the first."""
        return self.steps[:2][-1]

    def labels(self, points: Tensor, directions: Tensor, pairs: int, generator: torch.Generator) -> Labels:
        """With a row for each chosen status, all on the same shocks."""
        if self.crossing is not None:
            status = torch.tensor(self.chosen, device=points.device).expand(len(points), -1)
            return self.crossing.labels(points, status, directions, pairs, generator)
        state = generator.get_state()
        found = [step.labels(points, directions, pairs, generator.set_state(state)) for step in self.steps]
        price, slope, curvature = map(
            torch.stack, zip(*((x.price, x.slope, x.curvature) for x in found), strict=True)
        )
        return Labels(price, slope, curvature, found[0].move)


def _spanning(
    crossing: Crossing, group: Sequence[int], generator: torch.Generator, like: Tensor
) -> tuple[list[int], Tensor]:
    """The chosen statuses and the mixing, by Gram-Schmidt with pivots on a few draws of every status."""
    problem, time = crossing.course.problem, crossing.course.time
    points = scatter(problem.space, time, problem.terms.maturity, _PILOT, generator, like.double())
    status = torch.tensor(group, device=like.device).expand(len(points), -1)
    values = crossing.means(points[None, None], status, _PILOT_PAIRS, generator)[0, 0].cpu()
    rest, picks, least = (
        values,
        list[int](),
        _SPANNED * float(values[:, 0].std() + 1e-3 * values.abs().mean()),
    )
    while len(picks) < _MOST_CHOSEN and (not picks or rest.square().mean(0).max().sqrt() > least):
        picks.append(int(rest.square().sum(0).argmax()) if picks else 0)
        axis = torch.nn.functional.normalize(rest[:, picks[-1]], dim=0)
        rest = rest - axis[:, None] * (axis @ rest)
    mixing = values.new_zeros(len(problem.terms.product.statuses()), len(picks))
    mixing[list(group)] = torch.linalg.lstsq(values[:, picks], values, driver="gelsd").solution.T
    return [group[n] for n in picks], mixing


def expectation(
    problem: Problem,
    period: Period,
    held: Continuation | None,
    points: Tensor,
    status: Statuses,
    pairs: int,
    generator: torch.Generator,
) -> Float[Tensor, " path"]:
    """The mean discounted value at the period's end, from each point in its own status."""
    if problem.terms.product.has_levels:
        return Crossing.of(problem, period, held).means(
            points[None, None], status[:, None], pairs, generator
        )[0, 0, :, 0]
    found = torch.zeros_like(points[:, 0])
    for own in status.unique().tolist():
        step = Step(problem, *period, problem.product.value(period[1], held, own))
        found[status == own] = step.expectation(points[status == own], pairs, generator)
    return found
