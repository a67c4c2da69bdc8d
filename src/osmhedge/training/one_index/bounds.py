"""The paths behind the bounds of `evidence.duality`, for a batch, with inner expectations by quadrature."""

from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from osmhedge.contracts.events import Party
from osmhedge.evidence.duality import Ledger
from osmhedge.expectation.one_index import Panels
from osmhedge.inputs import dates
from osmhedge.networks.one_index import Premiums
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.evidence import Bounds
from osmhedge.training.one_index.batch import IndexBatch, Row, checking_panels

_PATHS = 64


def price_bounds(batch: IndexBatch) -> list[Bounds]:
    chains = [[(j, *step) for step in pairwise(trade.chain)] for j, trade in enumerate(batch.trades)]
    rows = [row for chain in chains for row in chain]
    trades, turns = [j for j, *_ in rows], [n for chain in chains for n in range(len(chain))]
    starts, ends = (levels[trades, turns] for levels in _paths(batch, chains))
    parts = [_increments(batch, rows[x], starts[x], ends[x]) for x in batch.chunks(len(rows), _PATHS)]
    # The ledger's first date is today, and on its last whoever has not exercised gets nothing.
    columns = starts.new_zeros(4, len(chains), max(turns) + 3, _PATHS)
    columns[:, trades, [n + 1 for n in turns]] = torch.cat(parts, 1)
    gains, amounts, chosen, lost = columns

    steps, today = (
        batch.steps([chain[0] for chain in chains]),
        batch.networks([(j, 0.0) for j in range(len(chains))]),
    )
    level, paid = starts.new_ones(len(chains), 1), ((steps.constant + steps.slope) * steps.american).relu()
    price = steps.value(today.premiums, today.price(level), level)
    amounts[:, 0], chosen[:, 0] = paid, (paid > 0) & (price <= paid)
    is_last = torch.zeros_like(chosen, dtype=torch.bool)
    is_last[:, -1] = True
    holder = torch.full((1, 1), Party.HOLDER, device=level.device)
    ledger = Ledger(gains.cumsum(1), amounts, is_last, amounts > 0, chosen > 0, holder)
    # Each date stands in for every other one.
    hidden = (lost * (chosen.cumsum(1) == chosen)).sum(1) / 2
    # The quadrature's error is below float32's rounding of the payoff.
    sizes = 2 * steps.constant.abs().minimum(steps.slope.abs()) + price.abs()
    return ledger.bounds([hidden], (torch.finfo(torch.float32).eps * sizes[:, 0]).tolist())


def _paths(batch: IndexBatch, chains: list[list[Row]]) -> tuple[Tensor, Tensor]:
    """The (trade, step, path) levels at the start of each step, and at its end before any drop."""
    most, normals = max(map(len, chains)), []
    for trade, chain in zip(batch.trades, chains, strict=True):
        drawn = torch.randn(len(chain), _PATHS, generator=stream(trade.problem.seed, "bounds"))
        normals.append(pad(drawn, (0, 0, 0, most - len(chain))))
    shocks = torch.stack(normals).to(batch.fitted)
    starts, ends = [torch.ones_like(shocks[:, 0])], []
    for n in range(most):
        steps = batch.steps([chain[min(n, len(chain) - 1)] for chain in chains])
        ends.append(steps.moves.ends(starts[-1].log(), shocks[:, n, :, None])[:, :, 0].exp())
        starts.append(steps.dropped(ends[-1]))
    return torch.stack(starts[:-1], 1), torch.stack(ends, 1)


def _increments(batch: IndexBatch, rows: list[Row], starts: Tensor, ends: Tensor) -> Tensor:
    """Four (row, path) tensors, in today's money.

    They are any premium less the martingale's increment, what exercise pays at the step's end, whether the
    holder exercises then, and what an American would lose without that date.
    """
    starts, order = starts.sort()  # Networks are faster on points that are in order.
    steps = batch.steps(rows)
    panels, arrival = checking_panels(steps, starts.log()), steps.arrival(ends.gather(1, order))
    gains, lost = panels.mean(panels.arrival.value) - steps.discount * arrival.value, torch.zeros_like(starts)
    if steps.has_premiums:
        networks = batch.networks([(j, start) for j, start, _ in rows])
        waiting = networks.price(starts)
        gains += networks.premiums.price(waiting, steps.constant, steps.slope * starts)
        lost = _without_one_date(batch, rows, networks.premiums, waiting, panels)
    (discount,) = batch.columns(
        [[batch.trades[j].problem.model.discount(0.0, start)] for j, start, _ in rows]
    )
    amounts, chosen = (
        discount * steps.discount * arrival.amount.relu(),
        arrival.settlement.ends.view_as(gains),
    )
    columns = torch.stack([discount * gains, amounts, chosen.to(gains), discount * lost])
    return columns.scatter(2, order.expand_as(columns), columns)


def _without_one_date(
    batch: IndexBatch, rows: list[Row], premiums: Premiums, waiting: Tensor, panels: Panels
) -> Tensor:
    """What an American would lose if the step's last date were left out. A kink never is."""
    steps, arrival = panels.steps, panels.arrival
    (is_optional,) = batch.columns([[not dates.contains(batch.trades[j].kinks, end)] for j, _, end in rows])
    without = waiting - panels.mean(arrival.value - arrival.waiting) * is_optional * steps.american
    coarse = premiums.stretched(
        1 + is_optional * steps.later.premiums.years / premiums.years.clamp(min=1e-300)
    )
    return steps.value(premiums, waiting, panels.levels) - steps.value(coarse, without, panels.levels)
