"""The few statuses of a group whose values span all the others', so that only they need labels."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from osmhedge.expectation.across_levels import AcrossLevels
from osmhedge.expectation.states import scatter

_PILOT = 128
"""The number of states at which the statuses are compared."""
_SPANNED = 1e-3
"""A status whose value the chosen ones give within this share of its scatter needs no labels of its own."""
_MOST_CHOSEN = 5


def spanning_statuses(
    rule: AcrossLevels, group: Sequence[int], generator: torch.Generator, like: Tensor
) -> tuple[list[int], Float[Tensor, "status chosen"]]:
    """The chosen statuses, and every status's value as a mix of theirs: by Gram-Schmidt with pivots."""
    problem, time, product = rule.problem, rule.step.start, rule.problem.terms.product
    group = sorted({*group} & {*product.possible(time)})
    points = scatter(problem.space, time, problem.terms.maturity, _PILOT, generator, like.double())
    status = torch.tensor(group, device=like.device).expand(len(points), -1)
    rest = values = rule.means(points[None, None], status, 1, generator)[0, 0].cpu()
    picks, least = list[int](), _SPANNED * float(values[:, 0].std() + 1e-3 * values.abs().mean())
    while len(picks) < _MOST_CHOSEN and (not picks or rest.square().mean(0).max().sqrt() > least):
        picks.append(int(rest.square().sum(0).argmax()) if picks else 0)
        axis = torch.nn.functional.normalize(rest[:, picks[-1]], dim=0)
        rest = rest - axis[:, None] * (axis @ rest)
    mixing = values.new_zeros(len(product.statuses()), len(picks))
    mixing[group] = torch.linalg.lstsq(values[:, picks], values, driver="gelsd").solution.T
    return [group[n] for n in picks], mixing
