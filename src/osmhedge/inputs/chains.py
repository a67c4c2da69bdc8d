"""One asset's option quotes, with the reason for each that is left out."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import pandas as pd

Style = Literal["european", "american"]

REASONS = {
    "unreadable": "a cell of its row could not be read",
    "adjusted root": "its contract was adjusted for a corporate action, and is not on the shares alone",
    "of another day": "its row has another date",
    "crossed": "its bid is above its ask",
    "stale": "it last traded over 30 days before",
    "repeated": "another row quotes the same option",
    "empty": "it has no bid, or no ask",
    "expiring": "it has under 3 days left",
    "with no implied vol": "no vol gives its mid",
    "far from the money": "it is over 4.5 deviations from the forward, or its expiry has none within 2.5",
    "wide": "its spread in vols is over 40% of its mid, or over 2 points and 5 times its neighbours'",
    "out of line": "the other quotes disagree with it, or with its whole expiry",
}
"""The reasons for which a quote gives no vol. A quote gets the first that holds."""
TERMS = ["strike", "sign", "bid", "ask"]


@dataclass(frozen=True, eq=False)
class Chain:
    name: str
    quotes: "pd.DataFrame"
    """The columns `file, row, expiry, strike, sign, bid, ask, reason`, in order of expiry, strike and sign.

    An expiry is in years, and a sign is 1 for a call and -1 for a put. A quote in use has an empty reason.
    """
    spot: float | None = None
    style: Style = "european"

    @property
    def by_expiry(self) -> "dict[float, pd.DataFrame]":
        """The quotes that put-call parity can use. It takes a missing bid as 0, and any time left."""
        quotes = self.quotes
        is_sound = (
            quotes["reason"].isin(["", "empty", "expiring"]) & (quotes["ask"] > 0) & (quotes["expiry"] >= 0)
        )
        return {group["expiry"].iloc[0].item(): group for _, group in quotes[is_sound].groupby("expiry")}

    @property
    def dropped(self) -> dict[str, int]:
        """How many quotes were left out, by reason."""
        counts = self.quotes["reason"].value_counts()
        return {reason: int(counts[reason]) for reason in REASONS if reason in counts}

    def without(self, rows: Collection[int], reason: str) -> "Chain":
        """A copy in which the quotes with these index labels are left out, for this reason."""
        reasons = self.quotes["reason"].mask(self.quotes.index.isin(rows), reason)
        return replace(self, quotes=self.quotes.assign(reason=reasons))
