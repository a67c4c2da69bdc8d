"""From a strategy's ideal position to one that a desk can order: safe on the ladder, and in whole lots."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.tickets.ladder import SHOCKS, Ladder
from osmhedge.hedging.weights.solve import Holdings, Situation
from osmhedge.markets.formulas.options import Options

GUARDED = 0.1
"""The guard looks at shocks up to this size."""
_ALLOWED = 1.1
"""A hedge's worst loss on a ladder may be this many times that of shares alone."""
_AIMED = 1.05
"""Where trading has costs, an unsafe hedge is cut back to this multiple, which leaves room for lots."""
_NEGLIGIBLE = 0.1
"""On any ladder, a hedge may lose this share of the worst loss of shares alone on all the ladders."""
_RETREAT = (1.0, 0.95, 0.9, 0.8, 0.6, 0.4, 0.2)
"""The shares of a cut-back hedge that are tried in turn, until one is still safe in whole lots."""


class Sizing:
    """Sizes hedges at the one state in `now`. Positions have a column for each of the ticket's options."""

    def __init__(
        self, settings: HedgeSettings, ladder: Ladder, held: Holdings, options: Options, now: Situation
    ) -> None:
        assets, greeks = held.shares.shape[1], now.options
        self.settings, self.ladder, self.held = settings, ladder, held
        self.spots, self.option_spots = now.states[:, :assets], greeks.spot
        self.neutral = now.need.delta[:, :assets] / self.spots
        """(1, asset) The shares that offset the book's delta."""
        cash = now.states.new_zeros(len(options), assets + 1)
        for asset, delta in ((options.first, greeks.delta), (options.second, greeks.second_delta)):
            cash.scatter_add_(1, asset[:, None].to(cash.device), delta.T)
        self.deltas = cash[:, :assets] / self.spots
        """(option, asset) Each option's delta, in shares."""

    @property
    def shares_only(self) -> Holdings:
        return self._ordered(torch.zeros_like(self.held.options), torch.zeros_like(self.neutral))

    def in_lots(self, ideal: Holdings) -> Holdings:
        return self._ordered(ideal.options, self._open_delta(ideal))

    def limits_reached(self, hedge: Holdings) -> Iterator[str]:
        notionals = {"share": hedge.shares * self.spots, "option": hedge.options * self.option_spots}
        for kind, notional in notionals.items():
            limit = getattr(self.settings, f"{kind}_limit")
            if limit and (notional.abs() > limit * (1 - 1e-9)).any():
                yield f"A position is at hedge.{kind}_limit, so some risk is left open."

    def is_safe(self, hedge: Holdings) -> bool:
        """Whether the hedge's worst loss on each ladder is within what is allowed."""
        return bool((self.ladder.change(hedge) >= self._floor(_ALLOWED)).all())

    def guarded(self, ideal: Holdings) -> Holdings:
        """As much of `ideal` as is safe.

        A hedge is shares alone plus some parts: each option with the shares that offset it, and each asset's
        open delta. The ladder is linear in how much of each part is kept, so a linear program keeps the most.
        """
        options, open_delta = ideal.options, self._open_delta(ideal)
        hedged_options = self.ladder.options - self.ladder.shares @ self.deltas.T
        parts = torch.cat([hedged_options * options, self.ladder.shares * open_delta], 1).cpu().numpy()
        floor = self._floor(_AIMED if self.settings.has_costs else 1.0)
        # A millionth of the room stays unused, or rounding would decide whether the result is safe.
        room = (1 - 1e-6) * (self.ladder.change(self.shares_only) - floor).cpu().numpy()
        parts, room = parts[np.isfinite(room)], room[np.isfinite(room)]
        scale = np.abs(parts).max() or 1.0
        from scipy.optimize import linprog  # It takes longer to import than most tickets take to make.

        program = linprog(-np.linalg.norm(parts / scale, axis=0), -parts / scale, room / scale, bounds=(0, 1))
        if program.success:
            fractions = torch.tensor(np.where(parts.any(0), program.x * (program.x > 1e-6), 1.0))
            kept = fractions.to(options).split([options.shape[1], open_delta.shape[1]])
            for retreat in _RETREAT:
                hedge = self._ordered(retreat * kept[0] * options, retreat * kept[1] * open_delta)
                if self.is_safe(hedge):
                    return hedge
        return self.shares_only

    def _floor(self, times: float) -> Tensor:
        """Each rung's lowest allowed change: `times` the worst of shares alone, or -∞ if not guarded."""
        changes = self.ladder.change(self.shares_only).view(-1, len(SHOCKS))
        is_guarded = changes.new_tensor(SHOCKS).abs() <= GUARDED
        worst = changes[:, is_guarded].amin(1, keepdim=True)
        negligible = _NEGLIGIBLE * worst.min() - 1e-12 * self.ladder.book.abs().max()
        return torch.where(is_guarded, (times * worst).minimum(negligible), -torch.inf).flatten()

    def _open_delta(self, hedge: Holdings) -> Tensor:
        return hedge.shares + hedge.options @ self.deltas - self.neutral

    def _ordered(self, options: Tensor, open_delta: Tensor) -> Holdings:
        """`options` rounded to lots, and then the shares, in lots, that leave `open_delta` open."""
        settings = self.settings
        options = _rounded(
            options, self.held.options, settings.option_lot, settings.option_limit, self.option_spots
        )
        shares = self.neutral + open_delta - options @ self.deltas
        shares = _rounded(shares, self.held.shares, settings.share_lot, settings.share_limit, self.spots)
        return Holdings(shares, options)


def _rounded(target: Tensor, held: Tensor, lot: float | None, limit: float | None, spots: Tensor) -> Tensor:
    """The nearest position within the limit that whole lots reach. An odd lot may be closed."""
    most = (limit or torch.inf) / spots
    target = target.clamp(-most, most)
    if lot is None:
        # Taking a position apart and putting it together must not make an order of its rounding errors.
        return torch.where(torch.isclose(target, held, rtol=1e-9, atol=1e-9), held, target)
    nearest = held + lot * ((target - held) / lot).round()
    most = most * (1 + 1e-12)
    nearest = torch.where(nearest.abs() > most, nearest - lot * nearest.sign(), nearest)
    return torch.where((nearest.abs() > most) | (target.abs() < (target - nearest).abs()), 0.0, nearest)
