"""How each note is likely to end: its chances of a call, a knock-in and a loss."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd
import torch

from osmhedge.contracts.note import WorstOfNote
from osmhedge.expectation.lifecycle import Lifecycle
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
    """The chance of a call on each observation before maturity."""
    knock_in: float
    loss: float
    """The chance that less than the face value comes back."""
    life: float
    """The note's mean life, in years."""

    @property
    def call(self) -> float:
        return sum(self.calls.values())


def note_odds(pricer: Pricer) -> list[NoteOdds]:
    products = (valuation.terms.product for valuation in pricer.valuations)
    return [_odds(pricer, j, note) for j, note in enumerate(products) if isinstance(note, WorstOfNote)]


def note_tables(odds: Sequence[NoteOdds]) -> dict[str, pd.DataFrame]:
    """The tables `notes` and `note_calls`, if there are notes."""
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
    terms, model = valuation.terms, model_of(own_market(pricer.market, valuation.terms.factors))
    drops = dates.with_eves(terms.ex_dates) if barrier is not None and barrier.times is None else ()
    states = model.start.to(pricer.device).repeat(PATHS, 1)
    life = Lifecycle(valuation.settled, 0.0, states, terms.status, Watch.of(terms, model))
    is_knocked_in = torch.tensor([status["knocked_in"] for status in note.statuses()], device=states.device)
    ends, knock_ins = {}, 0
    for t in dates.merge(terms.events, barrier.simulated_times if barrier else (), drops):
        life.keep(life.is_open)
        shock = torch.randn(len(life.rows), model.shocks(life.time, t), generator=generator).to(states)
        states = model.step(life.states, life.time, t, shock)
        lots = None if barrier is None else torch.rand(len(states), generator=generator).to(states)
        life.advance(t, states, life.touches(t, states, lots))
        if dates.contains(note.observations, t):
            ends[t] = int((~life.is_open).sum()) / PATHS
            knock_ins += int((is_knocked_in[life.status] & ~life.is_open).sum())
    losses = int((is_knocked_in[life.status] & (note.index.of(states) < note.index.strike)).sum())
    calls, years = dict(list(ends.items())[:-1]), sum(t * chance for t, chance in ends.items())
    return NoteOdds(j, pricer.ids[j], calls, knock_ins / PATHS, losses / PATHS, years)
