"""The bounds of `training.bounds`, for a batch. Inner expectations are by a finer rule than the labels'."""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from osmhedge.evidence.bounds import TO_THE_LIMIT
from osmhedge.expectation.one_index import Rule
from osmhedge.inputs import dates
from osmhedge.networks.one_index import Premiums
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.evidence import Bounds
from osmhedge.training.one_index.batch import Batch, Row
from osmhedge.training.one_index.checks import NODES, chunks, value_of
from osmhedge.training.one_index.line import Line

_PATHS = 64


def price_bounds(batch: Batch) -> list[Bounds]:
    chains = [[(j, *step) for step in pairwise(_chain(line))] for j, line in enumerate(batch.lines)]
    rows = [row for chain in chains for row in chain]
    trades, turns = [j for j, *_ in rows], [n for chain in chains for n in range(len(chain))]
    starts, ends = (levels[trades, turns] for levels in _paths(batch, chains))
    parts = [
        _increments(batch, rows[part], starts[part], ends[part]) for part in chunks(batch, len(rows), _PATHS)
    ]
    found = starts.new_zeros(4, len(chains), max(turns) + 1, _PATHS)
    found[:, trades, turns] = torch.cat(parts, 1)
    gains, amounts, chosen, lost = found

    origins = [chain[0] for chain in chains]
    steps, level = batch.steps(origins), starts.new_ones(len(chains), 1)
    own = batch.networks([(j, 0.0) for j, *_ in origins])
    waiting, paid = own.price(level), (steps.constant + steps.slope) * steps.american
    is_exercised = (paid > 0) & (value_of(steps, own.premiums, waiting, level) <= paid)
    gains = gains.cumsum(1)
    is_open = ((chosen.cumsum(1) - chosen) == 0) & ~is_exercised[:, :, None]
    # Whoever has not stopped at maturity gets nothing then.
    lower = (gains + amounts).mul(chosen * is_open).sum(1) + gains[:, -1] * (chosen.sum(1) == 0)
    lower = lower.where(~is_exercised, paid)
    upper = (gains + amounts).where(amounts > 0, -torch.inf).amax(1).maximum(lower).maximum(gains[:, -1])
    upper = upper.maximum(paid.where(paid > 0, -torch.inf))
    # Each date stands in for every other.
    samples = torch.stack([lower, upper, (lost * is_open).sum(1) / 2])
    means, errors = torch.stack([samples.mean(2), samples.std(2) / math.sqrt(_PATHS)]).cpu().numpy()
    bounds = []
    for line, (low, high, gap), (low_se, high_se, gap_se) in zip(
        batch.lines, means.T.tolist(), errors.T.tolist(), strict=True
    ):
        hidden = TO_THE_LIMIT * abs(gap) + 2 * gap_se
        # The quadrature's error is shared by the paths, so no scatter shows it. It is below this.
        least = float(np.finfo(np.float32).eps) * (2 * min(abs(line.constant), abs(line.slope)) + abs(low))
        bounds.append(
            Bounds(low - hidden, math.hypot(low_se, least), high + hidden, math.hypot(high_se, least), hidden)
        )
    return bounds


def _chain(line: Line) -> list[float]:
    times = [0.0]
    while times[-1] in line.sources:
        times.append(line.sources[times[-1]])
    return times


def _paths(batch: Batch, chains: list[list[Row]]) -> tuple[Tensor, Tensor]:
    """(trade, step, path) The levels at the start of each step, and at its end before any drop."""
    most = max(map(len, chains))
    shocks = torch.stack(
        [
            torch.nn.functional.pad(
                torch.randn(len(chain), _PATHS, generator=stream(line.problem.seed, "bounds")),
                (0, 0, 0, most - len(chain)),
            )
            for line, chain in zip(batch.lines, chains, strict=True)
        ]
    ).to(batch.fitted)
    starts, ends = [torch.ones_like(shocks[:, 0])], []
    for n in range(most):
        steps = batch.steps([chain[min(n, len(chain) - 1)] for chain in chains])
        ends.append(starts[-1] * torch.addcmul(steps.mean, steps.deviation, shocks[:, n]).exp())
        starts.append(steps.dropped(ends[-1]))
    return torch.stack(starts[:-1], 1), torch.stack(ends, 1)


def _increments(batch: Batch, rows: list[Row], starts: Tensor, ends: Tensor) -> Tensor:
    """In today's money: any premium less the martingale's increment, and what exercise then pays.

    Where the holder exercises follows, and what an American would lose without the step's last date.
    """
    starts, order = starts.sort()  # Networks are faster on points that are in order.
    steps, points, ends = batch.steps(rows), starts.log(), ends.gather(1, order)
    rule = steps.rule(points, steps.kinks(*points.aminmax(dim=1, keepdim=True)), NODES)
    arrival, expected = steps.arrival(ends), rule.mean(rule.arrival.value)
    gains, lost = expected - steps.discount * arrival.value, torch.zeros_like(starts)
    if steps.has_premiums:
        own = batch.networks([(j, start) for j, start, _ in rows])
        waiting = own.price(starts)
        gains += own.premiums.price(waiting, steps.constant, steps.slope * starts)
        lost = _of_one_date(batch, rows, own.premiums, waiting, rule)
    (discount,) = batch.columns([[batch.lines[j].problem.model.discount(0.0, start)] for j, start, _ in rows])
    amounts = discount * steps.discount * arrival.amount.relu()
    found = torch.stack([discount * gains, amounts, arrival.chosen.to(gains), discount * lost])
    return found.scatter(2, order.expand_as(found), found)


def _of_one_date(batch: Batch, rows: list[Row], premiums: Premiums, waiting: Tensor, rule: Rule) -> Tensor:
    """What an American would lose if the step's last date were left out. A kink never is."""
    steps, lines = rule.steps, batch.lines
    (is_optional,) = batch.columns([[not dates.contains(lines[j].kinks, end)] for j, _, end in rows])
    without = waiting - rule.mean(rule.arrival.value - rule.arrival.waiting) * is_optional * steps.american
    coarse = premiums.stretched(
        1 + is_optional * steps.later.premiums.years / premiums.years.clamp(min=1e-300)
    )
    return value_of(steps, premiums, waiting, rule.levels) - value_of(steps, coarse, without, rule.levels)
