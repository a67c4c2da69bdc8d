"""The words in which brokers and desks describe a position."""

import re
from functools import lru_cache
from typing import Any

from osmhedge.files.tables.values import Unreadable
from osmhedge.inputs.trade import STOCK

BUY, SELL = "buy", "sell"
BERMUDAN = "bermudan"
KINDS = "a stock or an option that is built in, such as vanilla, worst-of or basket"

_SPELLINGS = {
    ("side", BUY): "buy bought long purchase purchased bto btc kauf achat compra",
    ("side", SELL): "sell sold short sale write written wrote sto stc sshort verkauf vente venta",
    ("type", "call"): "call calls",
    ("type", "put"): "put puts",
    ("exercise", "european"): "european euro",
    ("exercise", "american"): "american amer",
    ("exercise", BERMUDAN): "bermudan bermuda berm",
    ("payoff", "vanilla"): "vanilla",
    ("payoff", "arithmetic"): "arithmetic",
    ("payoff", "geometric"): "geometric geo",
    ("payoff", "max"): "max maximum best bestof",
    ("payoff", "min"): "min minimum worst worstof",
    ("payoff", "corridor"): "corridor",
}
_SHORT_SPELLINGS = {
    ("side", BUY): "b l by bc bot 1 +1",
    ("side", SELL): "s ss sl sh sld -1",
    ("type", "call"): "c ce",
    ("type", "put"): "p pe",
    ("exercise", "european"): "e eu eur",
    ("exercise", "american"): "a am us",
    ("exercise", BERMUDAN): "b",
}
"""Abbreviations, which mean something only in the column of their field."""
_MEANINGS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}
_SHORT = {(name, word): value for (name, value), words in _SHORT_SPELLINGS.items() for word in words.split()}

_SHARES = frozenset("stock stocks stk share shares equity equities etf etfs adr".split())  # noqa: SIM905
_OPTION = frozenset("option options opt basket".split())  # noqa: SIM905
_FILLER = frozenset(
    "of on to and the you we open close cover style plain listed otc single common index end closed funds "  # noqa: SIM905
    "cash margin".split()
)

EXOTIC = re.compile(
    r"barri[eè]r|knock|\b(?:up|down)[ &_-]*(?:and|n)?[ _-]*(?:in|out)\b|\basian\b|averaging|look.?back|quanto"
    r"|\bcompo\b|cliquet|auto.?call|phoenix|convertible|accumulator|decumulator|\btouch\b|digital|binary"
    r"|\bcapped\b|chooser|compound|forward.start|\bswap|turbo|\b(?:fut|fop|futures?)\b|\b[ek]?k[io]\b"
    r"|(?:call|put) spread|straddle|strangle|collar|butterfly|condor|\bwarrants?\b",
    re.IGNORECASE,
)
"""Products and features that a plain option lacks."""
STRUCTURES = re.compile(
    r"barri[eè]r|knock|\b(?:up|down)[ &_-]*(?:and|n)?[ _-]*(?:in|out)\b|auto.?call|phoenix|\b[ek]?k[io]\b"
    r"|reverse.convertible",
    re.IGNORECASE,
)
"""The words of EXOTIC that can be priced, if the row also has a barrier's or a note's terms."""


def meaning(text: str, field: str = "") -> dict[str, Any] | None:
    """What a cell such as `Sell to Open` or `American worst-of put` says, or None if a word is unknown.

    The result maps fields to values. `field` is that of the cell's column, and allows its abbreviations.
    """
    if (short := _SHORT.get((field, text.casefold().rstrip(".")))) is not None:
        return {field: short}
    words = set(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text).casefold()))
    pairs = {_MEANINGS[word] for word in words & _MEANINGS.keys()}
    said = dict(pairs)
    if not words or len(said) < len(pairs) or words - _MEANINGS.keys() - _SHARES - _OPTION - _FILLER:
        return None
    if "basket" in words:
        said.setdefault("payoff", "arithmetic")
    elif words & _SHARES and not words & _OPTION and not said.keys() - {"side"}:
        said["payoff"] = STOCK
    return said


def read_words(text: str, field: str, expected: str) -> dict[str, Any]:
    """As `meaning`, but Unreadable for unknown words, or for a side or a style that the cell lacks."""
    # Option chains head their calls and puts as the side.
    needed = {"side": {"side", "type"}, "exercise": {"exercise"}}.get(field)
    if (said := meaning(text, field)) is None or (needed and not needed & said.keys()):
        raise Unreadable(f"expected {expected}")
    return said


@lru_cache(maxsize=256)
def read_sign(text: str) -> float:
    """1 for a cell that says call, and -1 for one that says put."""
    if (kind := (meaning(text, "type") or {}).get("type")) is None:
        raise Unreadable("expected call or put")
    return 1.0 if kind == "call" else -1.0
