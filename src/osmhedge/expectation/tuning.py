"""The numbers that depend on how many coordinates a trade is learned in: one, two, or more.

In one coordinate an expectation is a quadrature, so labels have almost no noise and fits are close. In two
it is a lattice, with little noise. In more it is a Sobol sample, and the fit must choose what matters most.
"""

from dataclasses import dataclass, replace

import torch

from osmhedge.markets.state_space import StateSpace


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """The defaults are for three or more coordinates."""

    is_1d: bool = False
    """Whether there is one coordinate, where dates, states and units are placed more exactly."""
    precision: torch.dtype = torch.float32
    """The precision of paths and labels."""

    width_share: float = 1.0
    points_share: float = 1.0
    """The shares of `solver.width` and of `solver.points` that a date takes."""
    easy_share: float = 1.0
    """The share of those points that a date takes if the trade is easy to fit."""
    fewest_pairs: int = 1
    fewest_iterations: int = 1
    """The least factor on `solver.iterations`."""
    good_enough: float = 2e-6
    """The loss at which a fit stops. Delta is off by about its root."""

    stressed_share: float = 0.15
    """The share of the training states that are stressed."""
    onward_width: float = 1.0
    """The factor on the shocks of the paths that go on from a stressed state."""
    ruined_one_in: int = 40
    """One in this many training states lies near a spot of zero, if a cash dividend can take a spot there."""

    curved_one_in: int = 4
    """One in this many training states has a label for gamma."""
    gamma_weight: float = 0.5
    """The weight of gamma's loss, where its labels are no differences."""
    jump_bump: float = 0.3
    """Half the width of the difference that labels delta across a jump, in deviations of the step."""
    ridges: tuple[float, float, float] = (1e-8, 1e-5, 1e-6)
    """The ridge on the output layer: for a continuous value, one that jumps, and one with known levels."""

    date_spacing: float = 0.06
    """At 100 steps, the widest gap between two dates in the root of the time left, over today's root."""
    date_ratio: float = 0.7
    """The least ratio of those roots at two neighbouring dates."""
    american_steps: float = 0.25
    """The share that an American takes of the steps that its market asks for."""

    evidence_share: float = 1.0
    """The share of `solver.evaluations` that the evidence takes, if steps are exact."""
    longest_deviation: float = 1.0
    """The deviation of a simulated step beyond which rare draws carry its mean, and hide its errors."""
    bound_paths: int = 512
    """The paths of the bounds, if a trade has many dates."""
    halved_one_in: int = 1
    """The bounds try half-size steps on one in this many paths, with as many times more draws."""
    checked_states: int = 1
    """The factor on the states at which errors are measured, if a trade has few events."""
    most_inner_pairs: int = 2**14
    """The most pairs of draws from one of those states."""
    ticket_evaluations: int = 2**19
    """The network evaluations that correct a trade's Greeks for a ticket."""


_MANY = Tuning()
_TWO = replace(
    _MANY,
    width_share=5 / 3,
    fewest_pairs=16,
    easy_share=0.64,
    good_enough=3e-7,
    gamma_weight=1.2,
    jump_bump=0.1,
    date_spacing=0.045,
    date_ratio=0.77,
    evidence_share=0.5,
    ticket_evaluations=2**17,
)
_ONE = Tuning(
    is_1d=True,
    precision=torch.float64,
    width_share=2 / 3,
    points_share=1 / 4,
    fewest_pairs=8,
    fewest_iterations=12,
    good_enough=3e-8,
    stressed_share=0.35,
    onward_width=2.0,
    ruined_one_in=10,
    curved_one_in=1,
    gamma_weight=1.0,
    jump_bump=0.1,
    ridges=(1e-15, 1e-15, 1e-8),
    date_spacing=0.04,
    date_ratio=0.8,
    american_steps=1.0,
    evidence_share=0.25,
    longest_deviation=3.0,
    bound_paths=256,
    halved_one_in=16,
    checked_states=4,
    most_inner_pairs=256,
    ticket_evaluations=2**15,
)


def tuning_of(space: StateSpace) -> Tuning:
    return {1: _ONE, 2: _TWO}.get(space.size, _MANY)
