"""How each note is likely to end: its chances of a call, a knock-in and a loss."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
import torch

from osmhedge.contracts.note import WorstOfNote
from osmhedge.expectation.path_draws import REPLICATES
from osmhedge.expectation.whole_paths import WholePaths
from osmhedge.markets.catalogue import model_of, own_market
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
    valuation, ends = pricer.valuations[j], dict.fromkeys(note.observations, 0.0)
    model = model_of(own_market(pricer.market, valuation.terms.factors))
    start = model.start[None].to(pricer.device)
    paths = WholePaths.of(valuation.terms, model, policy=valuation.settled)
    draws = replace(paths.draws(PATHS // REPLICATES, 0, start), like=start)
    is_knocked_in = torch.tensor([status["knocked_in"] for status in note.statuses()], device=start.device)
    knock_in = loss = 0.0
    for visit in paths.visits(paths.problem.space.points(start), valuation.terms.status, draws):
        if visit.time in ends:
            ended = visit.branches.weights * visit.ends / PATHS
            knocked = ended * is_knocked_in[visit.branches.status]
            ends[visit.time], knock_in = _chance(ended), knock_in + float(knocked.sum())
            if visit.time == note.observations[-1]:
                loss = _chance(knocked * (note.index.of(visit.states) < note.index.strike))
    calls, years = dict(list(ends.items())[:-1]), sum(t * chance for t, chance in ends.items())
    return NoteOdds(j, pricer.ids[j], calls, min(max(knock_in, loss), 1.0), loss, years)


def _chance(weights: torch.Tensor) -> float:
    """A blurred level gives some paths a weight below 0 or above 1."""
    return float(weights.sum().clamp(0, 1))
