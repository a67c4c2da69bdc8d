"""What the headings of a price history mean: a close, an adjusted close, or something else."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

from osmhedge.files.tables.values import fold

CLOSE, ADJUSTED, SPLIT, OTHER = "close", "adjusted", "split", "other"

_SURE_CLOSES = (
    "close closeprice closingprice closing closelast pxlast lastprice pxclose priceclose officialclose "
    "pxofficialclose trpriceclose trcloseprice trdprc1 prc prccd dlyprc unadjustedclose closeunadj schluss "
    "schlusskurs zuletzt cloture dernier cierre ultimo chiusura fechamento zamkniecie slotkoers "
    "終値 收盘 收盘价 收盤價 종가"
)
_LIKELY_CLOSES = "price last px settle kurs cours spot value level"
_PLAIN_CLOSES = ("Price", "price", "Last", "last", "Settle", "Kurs", "Cours")
"""As a whole heading, and not in capitals, these name no asset."""
_ADJUSTED = (
    "adjclose adjustedclose closeadj closeadjusted adjcloseprice adjustedcloseprice adjustedclosingprice "
    "adjprice adjustedprice adjusted 調整後終値"
)
_SPLITS = "splitfactor splitcoefficient splitratio stocksplits splits split"
_OTHERS = re.compile(
    r"(?:px|adj|adjusted|unadjusted|total|prev|previous)?(?:open|high|low|bid|ask|mid|vol|volume|vwap)(?:price)?"
    r"|prev(?:ious)?close(?:price)?|(?:pct|percent|net)?(?:change|chg)(?:percent|pct)?|returns?|ret|turnover"
    r"|dividends?|dividendamount|divcash|exdividend|capitalgains|openint(?:erest)?|trades|tradecount|marketcap"
    r"|transactions|currency|otwarcie|najwyzszy|najnizszy|wolumen|eroffnung|hoch|tief|volumen|umsatz"
    r"|ouverture|haut|bas|apertura|maximo|minimo|massimo|volumi|始値|高値|安値|出来高|开盘|最高|最低|成交量"
)
_RANKS = {
    word: (kind, rank)
    for kind, words in ((CLOSE, f"{_SURE_CLOSES} {_LIKELY_CLOSES}"), (ADJUSTED, _ADJUSTED), (SPLIT, _SPLITS))
    for rank, word in enumerate(words.split())
}
_SEPARATOR = re.compile(r"[\s_.:|,()'\"\[\]-]+|(?<=[A-Z0-9])(?=[A-Z][a-z])")


class Fields:
    """Knows the fields of a price. `column` is the one that the user named as the closes, if any."""

    def __init__(self, column: str | None = None) -> None:
        self.column = column
        self._chosen = None if column is None else _word(column)

    def kind(self, label: str) -> str | None:
        word = _word(label)
        kind = _RANKS[word][0] if word in _RANKS else OTHER if _OTHERS.fullmatch(word) else None
        if self._chosen is None:
            return kind
        return CLOSE if word == self._chosen else kind and OTHER

    def rank(self, label: str) -> int:
        """Of two closes, the one with the lower rank is read."""
        return _RANKS.get(_word(label), (OTHER, 0))[1]

    def is_close(self, label: str) -> bool:
        return self.kind(label) in (CLOSE, ADJUSTED)

    def is_sure(self, label: str) -> bool:
        """Whether a label is a field, and cannot be a ticker as LOW and SPOT are."""
        word = _word(label)
        if word == self._chosen or word in _SURE_CLOSES.split():
            return True
        is_ticker = len(word) <= 5 and label.isupper()
        return self.kind(label) is not None and word not in _LIKELY_CLOSES.split() and not is_ticker

    def are_fields(self, labels: Iterable[str]) -> bool:
        """Whether a row of headings names fields, and not assets."""
        distinct = set(filter(None, labels))
        known = [label for label in distinct if self.kind(label)]
        if any(self.is_close(label) and (self.is_sure(label) or label in _PLAIN_CLOSES) for label in known):
            return True
        if len(distinct) == 1:
            return any(map(self.is_close, known))
        is_most = 2 * len(known) > len(distinct)
        return is_most and (any(map(self.is_sure, known)) or len(known) > 3)

    def affixed(self, labels: Collection[str]) -> dict[str, tuple[str, str]]:
        """The asset and the field in each heading such as AAA_close, Close_AAA or AAA.Adjusted."""
        cuts = {label: cut for label in labels if (cut := next(self._cuts(label), None))}
        sure = {asset for asset, field in cuts.values() if self.is_sure(field) and self.is_close(field)}
        # A lone "Gold Price" or "US Low Vol" is a name.
        priced = {*labels, *(asset for asset, field in cuts.values() if self.is_close(field))}
        counts = Counter(asset for asset, field in cuts.values() if self.is_sure(field))
        sure |= {asset for asset, count in counts.items() if asset in priced or count > 1}
        if len(cuts) == len(labels) > 1 and all(self.is_close(field) for _, field in cuts.values()):
            return cuts
        return {label: cut for label, cut in cuts.items() if cut[0] in sure}

    def _cuts(self, label: str) -> Iterator[tuple[str, str]]:
        """The ways to take a field off either end of a label, the surest and longest first."""
        label = label[:250].strip("()[]'\" ")
        gaps = list(_SEPARATOR.finditer(label))
        cuts = [(label[: gap.start()], label[gap.end() :]) for gap in gaps]
        cuts += [(label[gap.end() :], label[: gap.start()]) for gap in gaps]
        # Russell Value is a name.
        cuts = [
            cut for cut in cuts if cut[0] and self.kind(cut[1]) and _word(cut[1]) not in ("value", "level")
        ]
        return iter(sorted(cuts, key=lambda cut: (not self.is_sure(cut[1]), -len(cut[1]))))


def _word(label: str) -> str:
    """A heading without the accents, marks and numbering that vendors add: <CLOSE>, Close*, 4. close."""
    plain = "".join(c for c in unicodedata.normalize("NFD", label[:80]) if not unicodedata.combining(c))
    plain = re.sub(
        r"^\d[a-z]?\. |\((?:[A-Z]{3}|[$€£¥])\)$|\.\d+$|[<>%()]", "", unicodedata.normalize("NFC", plain)
    )
    return fold(plain)
