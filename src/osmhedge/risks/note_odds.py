"""How each note is likely to end: its chances of a call, a knock-in and a loss."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import pandas as pd
import torch

from osmhedge.contracts.note import WorstOfNote
from osmhedge.contracts.product import statuses_like
from osmhedge.expectation.watch import Watch
from osmhedge.inputs import dates
from osmhedge.markets.catalogue import model_of, own_market
from osmhedge.numerics.seeds import stream
from osmhedge.pricing.pricer import Pricer

PATHS = 16384


@dataclass(frozen=True)
class NoteOdds:
    """Risk-neutral chances, with the issuer calling as the model advises."""

    position: int
    id: str
    calls: dict[float, float]
    """By observation."""
    knock_in: float
    loss: float
    """That less than the face value comes back."""
    life: float
    """The mean, in years."""

    @property
    def call(self) -> float:
        return sum(self.calls.values())


def note_odds(pricer: Pricer) -> list[NoteOdds]:
    products = (valuation.terms.product for valuation in pricer.valuations)
    return [_odds(pricer, j, note) for j, note in enumerate(products) if isinstance(note, WorstOfNote)]


def note_tables(odds: Sequence[NoteOdds]) -> dict[str, pd.DataFrame]:
    """`notes` and `note_calls`, if there are notes."""
    ends = [(x.id, x.call, x.knock_in, x.loss, x.life) for x in odds]
    calls = [(x.id, time, chance) for x in odds for time, chance in x.calls.items()]
    tables = {
        "notes": pd.DataFrame(ends, columns=["id", "call", "knock_in", "loss", "expected_life"]),
        "note_calls": pd.DataFrame(calls, columns=["id", "time", "call"]),
    }
    return tables if odds else {}


@torch.no_grad()
def _odds(pricer: Pricer, j: int, note: WorstOfNote) -> NoteOdds:
    valuation, barrier, generator = pricer.valuations[j], note.barrier, stream("note odds")
    model, maturity = model_of(own_market(pricer.market, valuation.terms.factors)), note.trade.maturity
    is_bridged = barrier is not None and barrier.times is None
    drops = dates.with_eves(valuation.terms.ex_dates) if is_bridged else ()
    states = model.start.to(pricer.device).repeat(PATHS, 1)
    status, calls = statuses_like(states, valuation.terms.status), {}
    is_in = torch.full_like(status, bool(note.trade.knocked_in), dtype=torch.bool)
    knocked = 0
    for time, later in pairwise(
        dates.merge([0.0], note.events(), barrier.simulated_times if barrier else (), drops)
    ):
        shock = torch.randn(len(states), model.shocks(time, later), generator=generator).to(states)
        before, states, touched = states, model.step(states, time, later, shock), torch.zeros_like(is_in)
        if barrier is not None:
            draws = torch.rand(len(states), generator=generator).to(states)
            touched = Watch(barrier, model).touches((time, later), before, states, draws)
        is_in |= touched
        if later < maturity - dates.TOLERANCE:
            settled = valuation.settled(later, states, status, touched)
            status, goes_on = settled.outcome.following(status), ~settled.ends
            if dates.contains(note.observations, later):
                calls[later], knocked = (
                    int(settled.ends.sum()) / PATHS,
                    knocked + int((is_in & ~goes_on).sum()),
                )
                states, status, is_in = states[goes_on], status[goes_on], is_in[goes_on]
    loss = int((is_in & (note.index.of(states) < note.index.strike)).sum()) / PATHS
    life = maturity - sum(chance * (maturity - time) for time, chance in calls.items())
    return NoteOdds(j, pricer.ids[j], calls, (knocked + int(is_in.sum())) / PATHS, loss, life)
