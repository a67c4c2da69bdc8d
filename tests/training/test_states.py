"""Where the training states and the checks go, for trades whose value lies in few states."""

import torch
from samples import CHANGING, TINY, option, start, train
from support.trades import market_of

from osmhedge.expectation import states
from osmhedge.expectation.inner_simulation import InnerSimulation
from osmhedge.expectation.step import Step
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.blind_spots import BlindSpots
from osmhedge.training.general.gates import Gates
from osmhedge.training.general.points import state_pool, where_it_bends
from osmhedge.training.recipe import Recipe

MANY = market_of([0.15 + 0.01 * n for n in range(12)], 0.03, 0.01, 0.2)
LIKE = torch.empty(0, dtype=torch.float64)


def problem_of(trade, market):
    return Recipe(market, TINY, 10, 0, torch.device("cpu"), True, None, None).problems([trade])[0]


def test_training_reaches_the_rare_states_in_which_many_assets_end_together():
    space = problem_of(option("max", "call", "all"), MANY).space
    usual = states.ordinary(space, 0.9, 8192, stream(0), LIKE).std(1).quantile(0.002)
    assert (
        states.scatter(space, 0.9, 1.0, 8192, stream(1), LIKE).std(1) < usual
    ).double().mean() > 10 * 0.002


def test_a_trade_that_seldom_pays_breeds_states_that_do_and_has_gates_at_its_strike():
    problem = problem_of(option("min", "call", "all", 115), MANY)
    pool, payoff = state_pool(problem, 0.9, 2048, LIKE), problem.product.payoff
    points = where_it_bends(Step(problem.space, 0.9, 1.0), payoff, 1.0, 2048, pool, stream(2))
    near = [(payoff(x + 0.1) > 0).double().mean() for x in (pool, points)]
    assert near[1] > 0.35 > 2.5 * near[0]
    (gates,) = Gates(problem, 0.9, 1.0, 0).blocks
    assert (gates.values(pool[payoff(pool + 0.3) == 0]) < 1e-3).all()
    assert (gates.values(pool[payoff(pool - 0.3) > 0]) > 0.99).all()
    assert not Gates(problem_of(option("min", "put", "all"), MANY), 0.9, 1.0, 0).blocks


def test_a_check_on_two_assets_that_move_as_one_is_narrower_than_their_moves_apart():
    problem = problem_of(option("min", "call", "all"), market_of([0.25, 0.4], 0.03, 0.01, 0.999))
    simulation = InnerSimulation.of(problem, lambda _: None, 0.5, 0)
    apart = torch.tensor([[1.0, -1.0]], dtype=torch.float64)
    bump = simulation.bumps(apart, torch.diag(apart[0].abs() * apart.new_tensor([1, 0]))[None])
    assert bump < 0.045 * simulation.reach.min()


def test_a_spot_that_dividends_took_whole_is_outside_after_its_last_dividend_too():
    (solution,) = train(option("geometric", "call", "A|D"), CHANGING, 2, TINY).valuations
    spots = start(CHANGING)[:, [0, 3]] * torch.tensor([[1e-6, 1.0], [1.0, 1.0]])
    assert BlindSpots(solution.networks, solution.model, 0.8).is_near_ruin(spots).tolist() == [True, False]
