"""Whether a column that is not understood could change the risk of the positions beside it."""

import re
from collections.abc import Collection, Sequence

from osmhedge.files.values import Names, is_number
from osmhedge.files.vocabulary import EXOTIC, SELL, meaning
from osmhedge.inputs.errors import show

# Headings are searched as lower-case words with single spaces.
_TERMS = re.compile(
    r"barri|knock|trigger|rebate|asian|averaging|look ?back|quanto|cliquet|auto ?call|coupon|participat"
    r"|gearing|leverage|pay ?out|pay lag|redemption|observ|monitor|reset|ratchet|callable|protection|memory"
    r"|(?:issuer|first) call|conversion|parity|schwelle|bezugsverh|lock ?(?:in|out)|kick ?(?:in|out)|^ratio$"
    r"|^(?!.*(?:ma?r?ke?t|gain))(?:.* )?(?:cap|capped|floor|floored)\b"
    r"|(?:second|other) (?:asset|underl)|^(?:asset|underl[a-z]+|ticker) \d+$|bermud|^call dates?$"
    r"|^(?:other|sign|factor|scale|scaling|limit|level|h|contract value|cash amount)$|^(?:max|min)[a-z]* pay"
    r"|\b(?:e?k[io]|kiko|ki[lb]|ko[lb]|touch|compo|(?:up|down) (?:and )?(?:in|out))\b"
    r"|^(?!.*(?:distance|diff))(?:.* )?strike|average (?:price|rate) (?:option|dates?)"
)
"""Terms of a contract, whatever else the heading says."""
_SIZES = re.compile(
    r"quantit|qty|notional|nominal|multipl|exercis|fixing|initial\b|weight|\b(?:contracts|lots?|units|shares"
    r"|size|side|direction|buy|sell|bought|sold|avg|average|face|anzahl|menge)\b"
)
"""Terms of a contract, or of its size, unless the heading is about a _STATISTIC."""
_STATISTIC = re.compile(
    r"cost|margin|commission|\bfee|pnl|p l\b|gain|profit|delta|gamma|vega|theta|volume|proceeds"
    r"|\b(?:bid|ask|tick|id|tax|portfolio|premium)\b|(?:avg|average)(?: [a-z]+)? (?:price|px)$"
)
_AMOUNTS = re.compile(r"\b(?:amount|amt|volume|number|num|count|holdings?|held|exposure|balance|position)\b")
_PRODUCTS = re.compile(r"type|kind|product|structure|style|class|feature|payoff|category|descr")
_LABELS = re.compile(r"region|country|market|exchange|desk|book|portfolio|strategy|account|party|client$")
_STATUS = re.compile(r"status|state|active|live")
_ENDED = re.compile(
    r"cancel.*|closed|terminated|exercised|assigned|void|unwound|deleted|inactive|dead|rejected"
)
_FLAGS = re.compile(r"(?:is )?(?:long|short|american|european|bermudan)(?: flag)?")
_STYLES = re.compile(r"style|amer|euro|^[ae] [ae]$")
_OFF = frozenset({"0", "0.0", "0.00", "0%", "no", "n", "false"})

_CURRENCIES = frozenset(
    "USD EUR GBP GBp GBX JPY CHF CAD AUD NZD HKD SGD CNY CNH KRW INR SEK NOK DKK PLN BRL MXN ZAR TWD".split()  # noqa: SIM905
)


def words_of(heading: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=\D)(?=\d)", " ", heading[:200])
    spaced = spaced.replace("%", " pct ")
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def concern(heading: str, cells: Sequence[str], present: Collection[str], names: Names) -> str | None:
    """Why a column cannot just be ignored, if so. `cells` are filled, and `present` fields have columns."""
    words, values = words_of(heading), set(cells)
    if words in ("active", "live", "is active", "is live") and _OFF & set(map(str.casefold, values)):
        return "marks some rows as not live"
    if not (values := {value for value in values if not is_off(value)}):
        return None
    if (
        _TERMS.search(words)
        or _FLAGS.fullmatch(words)
        or (_SIZES.search(words) and not _STATISTIC.search(words))
    ):
        return "is not understood"
    if "quantity" not in present and _AMOUNTS.search(words) and all(map(is_number, values)):
        return "may hold the quantity (if so, name it quantity)"
    if _STATUS.search(words) and (ended := [v for v in cells if _ENDED.fullmatch(v.casefold())]):
        return f"marks a row as {show(ended[0])}"
    if _LABELS.search(words) and not _PRODUCTS.search(words):
        return None
    for value in cells:
        if is_exotic(value) and (_PRODUCTS.search(words) or len(value.split()) <= 3):
            return f"says {show(value)}, which is not understood"
    for field in ("side", "exercise", "type"):
        if field not in present and _looks_like(field, values, words):
            return f"looks like the column {field!r} (if it is, name it so)"
    is_assets = all(names.find_listed(part.strip()) for value in values for part in value.split("|"))
    if "underlyings" not in present and is_assets and len(names) > 1:
        return "names assets (if they are the underlyings, name it so)"
    return None


def _looks_like(field: str, values: set[str], words: str) -> bool:
    """Whether most cells state `field` in words, or all do in codes that would change its default."""
    if 2 * sum(field in (meaning(value) or {}) for value in values) > len(values):
        return True
    coded = {(meaning(value, field) or {}).get(field) for value in values}
    if None in coded or _STATISTIC.search(words):
        return False
    # A lone A is more often a rating than a style.
    return SELL in coded or ("american" in coded and ("european" in coded or bool(_STYLES.search(words))))


def is_off(text: str) -> bool:
    return text.casefold() in _OFF


def is_exotic(text: str) -> bool:
    return bool(EXOTIC.search(text[:1000].replace("_", " ")))


def currencies(heading: str, cells: Collection[str]) -> set[str]:
    """The currencies of the positions that a column states."""
    words = words_of(heading)
    if re.search(r"commission|\bfee|base|account|report|pnl|home", words):
        return set()
    if re.search(r"currenc|\b(?:ccy|curr?|crncy|währung|devise)\b", words) or set(cells) <= _CURRENCIES:
        # Pence are not pounds.
        return {"GBX" if cell == "GBp" else cell.upper() for cell in cells if not is_number(cell)}
    return set()
