"""The labels of a step across a level, whose jump is integrated out."""

import pytest
import torch
from support.smile_markets import shifted_market
from support.trades import barrier_option

from osmhedge import FastSolver
from osmhedge.expectation.across_levels import AcrossLevels
from osmhedge.numerics.seeds import stream
from osmhedge.training.recipe import Recipe

MARKET = shifted_market((0.3, 1.5, 0.8), (0.2, 0.4, 0.3), expiries=(0.1, 0.5))


@pytest.mark.parametrize(
    ("payoff", "spots"), [("min", (92, 94, 93)), ("max", (88, 86, 87)), ("arithmetic", (160, 30, 88))]
)
def test_no_draw_keeps_its_jump_where_smiles_move_the_assets_unequally(payoff, spots):
    """The jump is 20, so one that stayed in a difference over 0.2% of the spots would be a slope of 100."""
    trade = barrier_option("put", 110, 0.2, 90, "down-in", "maturity", payoff)
    (problem,) = Recipe(MARKET, FastSolver(), 10, 0, torch.device("cpu"), False, None, None).problems([trade])
    rule, point = (
        AcrossLevels.of(problem, (0.1, 0.2), None, [0]),
        problem.space.points(torch.tensor([spots]).double()),
    )
    around = torch.stack([point + 1e-3, point - 1e-3]).expand(-1, 8192, -1)
    up, down = rule.means(around[None], torch.zeros(8192, 1, dtype=torch.int64), 1, stream(1))[0, :, :, 0]
    slopes = (up - down) / 0.2
    assert (slopes - slopes.mean()).abs().max() < 5

    wide = torch.stack([point + 4e-3, point - 4e-3])
    ends = rule.step.paths(
        wide, torch.randn(2**19, sum(rule.step.sizes), generator=stream(2)).double().expand(2, -1, -1)
    )
    index = problem.terms.product.index.of(problem.space.states(ends[-1])).view(2, -1)
    paid = rule.step.discount * (110 - index).where(index <= 90, 0).mean(1)
    assert float(slopes.mean()) == pytest.approx(float(paid[0] - paid[1]) / 0.8, rel=0.03)
