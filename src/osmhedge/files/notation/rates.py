"""How large a rate, a yield or a vol may be without a % sign. A larger one may be a percentage."""

from osmhedge.files.tables.values import LARGEST_BARE_RATE

LARGEST_BARE_YIELD = 0.5
LARGEST_BARE_VOL = 2.0
LARGEST_BARE = {
    **dict.fromkeys(("rate", "borrow_rate"), LARGEST_BARE_RATE),
    **dict.fromkeys(("dividend", "drift", "fraction"), LARGEST_BARE_YIELD),
    **dict.fromkeys(("vol", "v0", "theta"), LARGEST_BARE_VOL),
}
"""The limit for each key of a market file."""
