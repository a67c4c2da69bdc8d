"""What happens on a product's date, and the one rule that settles it."""

from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

Amounts = Float[Tensor, " path"]
Flags = Bool[Tensor, " path"]
Statuses = Int[Tensor, " path"]
"""Positions among a product's statuses."""


class Party(IntEnum):
    """Who may choose. The number is the sign with which the trade's value counts for that party."""

    HOLDER = 1
    ISSUER = -1


@dataclass(frozen=True)
class Choice:
    """Where it is `allowed`, `party` may end the trade, and the holder then gets `amount`."""

    party: Party
    amount: Amounts
    allowed: Flags | None = None


@dataclass(frozen=True)
class Outcome:
    """The holder gets `cash`. Then the trade `ends`, or goes on in `status`, unless a `choice` ends it.

    None means no cash, no end, the same status and no choice.
    """

    cash: Amounts | None = None
    status: Statuses | None = None
    ends: Flags | None = None
    choice: Choice | None = None

    def following(self, status: Statuses) -> Statuses:
        return status if self.status is None else self.status

    def open_to_choice(self) -> Flags | None:
        """Where a choice can be made, if anywhere."""
        if (choice := self.choice) is None:
            return None
        allowed = (
            torch.ones_like(choice.amount, dtype=torch.bool) if choice.allowed is None else choice.allowed
        )
        return allowed if self.ends is None else allowed & ~self.ends

    def or_sooner(self, sooner: "Outcome") -> "Outcome":
        """This outcome, for a holder who could also have taken the choice of `sooner`, a moment before."""
        assert sooner.choice is not None
        early, could = sooner.choice.amount, sooner.open_to_choice()
        assert could is not None
        if self.choice is None:
            assert self.cash is not None
            return replace(self, cash=torch.where(could & (early > self.cash), early, self.cash))
        can, amount = self.open_to_choice(), self.choice.amount
        assert can is not None
        amount = torch.where(could & (~can | (early > amount)), early, amount)
        return replace(self, choice=Choice(self.choice.party, amount, can | could))


@dataclass(frozen=True)
class Settlement:
    """An outcome, with the choices that were made."""

    outcome: Outcome
    held: Amounts
    """The value of going on. It may be left at zero where no choice depends on it."""
    chosen: Flags | None
    premium: Amounts | None = None
    """The part of `held` that an American's holder earns before the next date."""

    @property
    def ends(self) -> Flags:
        ends = [flags for flags in (self.outcome.ends, self.chosen) if flags is not None]
        return torch.zeros_like(self.held, dtype=torch.bool) if not ends else ends[0] | ends[-1]

    @property
    def cash(self) -> Amounts:
        """All that the holder gets now."""
        return self.with_going_on(torch.zeros_like(self.held))

    @property
    def earned(self) -> Amounts:
        """`cash`, with an American's premium where the trade goes on."""
        return self.cash if self.premium is None else self.with_going_on(self.premium)

    @property
    def value(self) -> Amounts:
        """The trade's value just before the event."""
        return self.with_going_on(self.held)

    def with_going_on(self, amounts: Amounts) -> Amounts:
        """`cash`, with `amounts` added where the trade goes on."""
        outcome = self.outcome
        if outcome.ends is not None:
            amounts = amounts.masked_fill(outcome.ends, 0.0)
        if outcome.choice is not None and self.chosen is not None:
            amounts = torch.where(self.chosen, outcome.choice.amount, amounts)
        return amounts if outcome.cash is None else amounts + outcome.cash


def settle(outcome: Outcome, held: Amounts) -> Settlement:
    """A party ends the trade where that is at least as good for it as `held`.

    `held` is the value of going on, in the outcome's status. Only a choice depends on it.
    """
    if (allowed := outcome.open_to_choice()) is None or outcome.choice is None:
        return Settlement(outcome, held, None)
    amount = outcome.choice.amount
    is_better = amount >= held if outcome.choice.party is Party.HOLDER else amount <= held
    return Settlement(outcome, held, allowed & is_better)
