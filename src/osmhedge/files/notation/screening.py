"""Whether a column that is not read can be left out.

Any column could hold a term, under any heading and in any language. So it passes only if its cells say
nothing new, or if every word of its heading is known to name a label or a reported figure. A word that is
missing from these lists costs a refusal, and never a wrong price.
"""

import re
from collections.abc import Collection, Iterable, Sequence

from osmhedge.files.notation.vocabulary import EXOTIC, meaning
from osmhedge.files.tables.columns import is_nothing
from osmhedge.files.tables.table import Table, is_row_numbers
from osmhedge.files.tables.values import is_number
from osmhedge.inputs.errors import show
from osmhedge.inputs.trade import STOCK


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_OWNERS = _words(
    "trader dealer sales salesperson owner manager user author desk book portfolio fund strategy account "
    "acct client customer counterparty cpty party broker custodian issuer entity venue exchange region "
    "country sector industry rating source vendor group tag team isin cusip sedol figi ric wkn valor conid "
    "id uid uuid ref reference trade deal order ticket row line unnamed currency ccy settlement "
    "händler konto depot kunde kontrahent portefeuille compte contrepartie cuenta cartera cliente conto"
)
"""Words in headings that say who holds a position, where, and under which number."""
_REMARKS = _words(
    "comment comments remark remarks note notes memo description desc detail details name label category "
    "class action kommentar bemerkung bemerkungen notiz beschreibung bezeichnung commentaire commentaires "
    "remarque remarques libellé comentario comentarios commento opmerking uwagi комментарий 备注 備考"
)
"""Words that head free text. That text is searched for products which the row's terms do not state."""
_FIGURES = _words(
    "price px premium mark mid bid ask last close spot value val mtm mv npv pv nav cost basis proceeds "
    "commission fee fees tax margin pnl pl gain gains loss profit change chg delta gamma vega theta rho iv "
    "vol volatility moneyness dte fx date time timestamp updated created capitalisation dividend dividends "
    "preis kurs prix cours precio prezzo datum"
)
"""Words that head what a statement reports of a position. Such figures follow from its terms."""
_QUALIFIERS = _words(
    "a s of as to in the per pct percent total net gross avg average current today day daily open prev "
    "previous market mkt underlying position unit share option security company number no nr num code type "
    "sub primary base local home report entry purchase paid realized realised unrealized unrealised fifo "
    "implied intrinsic model dollar dollars money amount rate yield capital reinvest full external "
    "internal usd eur gbp jpy chf"
)
"""Words that only qualify others in a heading, and are passed over."""

_STATUS = re.compile(r"status|state|active|live")
_LIVE = _words("live active open alive running outstanding booked confirmed verified new ok yes y true 1")
_OFF = _words("0 0.0 0.00 0% no n false")
_CODE = re.compile(r"[A-Z]{2}[A-Z0-9]{9}[0-9]|[0-9a-f]{8}-[0-9a-f-]{27}")
"""An ISIN or a UUID."""
_CURRENCIES = _words(
    "USD EUR GBP GBp GBX JPY CHF CAD AUD NZD HKD SGD CNY CNH KRW INR SEK NOK DKK PLN BRL MXN ZAR TWD"
)


def words_of(heading: str) -> str:
    """A heading as lower-case words with single spaces."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=\D)(?=\d)", " ", heading[:200])
    spaced = spaced.replace("%", " pct ")
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def is_label(heading: str, harmless: Collection[str] = ()) -> bool:
    """Whether a heading names a label or a reported figure. `harmless` are further words that do."""
    text = re.sub(
        r"\b(?:p|pn) l\b", "pnl", re.sub(r"(market|mkt) cap\b", "capitalisation", words_of(heading))
    )
    words = {word for word in text.split() if not word.isdigit()} - _QUALIFIERS
    return bool(words) and words <= {*_OWNERS, *_REMARKS, *_FIGURES, *harmless}


def screen(
    table: Table,
    column: int,
    cells: Iterable[str],
    subject: str,
    remedy: str,
    present: Collection[str] = (),
    harmless: Collection[str] = (),
) -> bool:
    """Whether an unread column can be left out. If not, a fault says that it could change the `subject`.

    `cells` are those of the rows that count, and `present` the fields that other columns state.
    """
    heading = table.header[column]
    if reason := _concern(heading, [text for text in cells if not is_nothing(text)], present, harmless):
        label = show(heading) if heading else column + 1
        table.fault(f"the column {label} could change the {subject}, and {reason}. {remedy}")
    return not reason


def _concern(
    heading: str, cells: Sequence[str], present: Collection[str], harmless: Collection[str]
) -> str | None:
    words, values = words_of(heading), [text for text in dict.fromkeys(cells) if not is_off(text)]
    if _STATUS.fullmatch(words.rpartition(" ")[2]):
        ended = [text for text in cells if text.casefold() not in _LIVE]
        return f"marks a row as {show(ended[0])}, and not as live. Delete such rows" if ended else None
    if is_label(heading, harmless):
        is_remark = _REMARKS.intersection(words.split())
        # A longer comment may well be about another trade.
        named = [text for text in values if is_exotic(text) and (len(text.split()) <= 3 or "desc" in words)]
        return f"says {show(named[0])}, which is not understood" if named and is_remark else None
    if not words and is_row_numbers(cells):
        return None
    for text in values:
        said = meaning(text)
        is_known = said == {"payoff": STOCK} or (said is not None and said.keys() <= {*present})
        if not (is_known or _CODE.fullmatch(text)):
            return f"holds {show(text)}, which is not understood"
    return None


def is_off(text: str) -> bool:
    """Whether a cell holds a 0 or a no, which is how a sheet says that a term does not apply."""
    return text.casefold() in _OFF


def is_exotic(text: str) -> bool:
    return bool(EXOTIC.search(text[:1000].replace("_", " ")))


def currencies(heading: str, cells: Collection[str]) -> set[str]:
    """The currencies of the amounts that a column states."""
    words = words_of(heading)
    if re.search(r"commission|\bfee|base|account|report|pnl|home", words):
        return set()
    if re.search(r"currenc|\b(?:ccy|curr?|crncy|währung|devise)\b", words) or set(cells) <= _CURRENCIES:
        # Pence are not pounds.
        return {"GBX" if cell == "GBp" else cell.upper() for cell in cells if not is_number(cell)}
    return set()
