"""Matching an asset's name to a vendor's ticker, such as `AAA US Equity` or `AAA.US`."""

import re
from collections.abc import Iterable, Sequence

from osmhedge.files.tables.values import Names

_LISTING = re.compile(r"(?i)(?<=\S)(?:(?: [a-z]{2})? (?:equity|index|comdty|curncy)|\.(?:us|n|o|oq))$")


def is_listing(text: str) -> bool:
    """Whether a name ends in a vendor's code for its market."""
    return bool(_LISTING.search(text))


class Tickers(Names):
    """The names of assets, which can also be found by a vendor's spelling."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(names)
        self._by_ticker: dict[str, list[str]] = {}
        for name in names:
            self._by_ticker.setdefault(_bare(name), []).append(name)

    def find_listed(self, text: str) -> str | None:
        """As `find`, but AAA also matches AAA US Equity and AAA.US, and BRK.B matches BRK B."""
        if (name := self.find(text)) is not None:
            return name
        # Two listings of one company are two assets.
        names = [x for x in self._by_ticker.get(_bare(text), ()) if not (is_listing(x) and is_listing(text))]
        return names[0] if len(names) == 1 else None

    def among(self, labels: Iterable[str]) -> dict[str, list[str]]:
        """The labels that name each asset. A vendor's spelling counts only if no label has the plain name."""
        exact, listed = dict[str, list[str]](), dict[str, list[str]]()
        for label in labels:
            if name := self.find_listed(label):
                (exact if self.find(label) else listed).setdefault(name, []).append(label)
        return listed | exact


def _bare(text: str) -> str:
    return re.sub(r"[ ./-]", "", _LISTING.sub("", Names.key(text)))
