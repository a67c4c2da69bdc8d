"""The European options that a hedge may hold."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from osmhedge.inputs.errors import show
from osmhedge.inputs.record import Maturity, Name, Positive, Record


def _only_an_exchange_has_two_assets(type: str, asset: str, other: str | None) -> Iterator[str]:
    if type != "exchange" and other is not None:
        yield f"other is {other!r}; expected it empty, as only an exchange option has a second asset"
    elif type == "exchange" and other in (None, asset):
        yield f"other is {show(other)}; expected an asset other than {asset!r}"


class Instrument(Record):
    """A put or a call on `asset`, or an exchange option, which pays max(asset - strike · other, 0)."""

    type: Literal["put", "call", "exchange"] = Field(description="put, call or exchange")
    asset: Name
    other: Name | None = Field(default=None, description="an asset's name")
    strike: Positive
    maturity: Maturity
    name: Name | None = Field(default=None, description="one line of text")

    _rules = (_only_an_exchange_has_two_assets,)
