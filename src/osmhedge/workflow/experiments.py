"""The markets and books that conf/ describes by their parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

from osmhedge.inputs.assets import ASSET_KINDS, Asset
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.errors import InputError, show
from osmhedge.inputs.limits import MAX_ASSETS
from osmhedge.inputs.market import Market
from osmhedge.workflow.settings.schema import section


def numbered_assets(assets: int, **values: Any) -> Market:
    """A market of the assets S1, S2, ... An asset's parameter is one number, or a list that is repeated."""
    if type(assets) is not int or not 1 <= assets <= MAX_ASSETS:
        raise InputError(f"market.assets is {show(assets)}; expected a whole number, 1 to {MAX_ASSETS}")
    shared = {key: value for key, value in values.items() if key in Market.model_fields}
    columns = {key: _repeated(f"market.{key}", v, assets) for key, v in values.items() if key not in shared}
    rows = [
        {"name": f"S{i + 1}", **{key: column[i] for key, column in columns.items()}} for i in range(assets)
    ]
    kind = ASSET_KINDS.get(str(shared.get("model")), Asset)
    return section(Market, "market", {**shared, "assets": [section(kind, "market", row) for row in rows]})


def one_trade(market: Market, **terms: Any) -> Book:
    """One option on all the assets."""
    name = f"{terms.get('payoff')}-{terms.get('type')}"
    return Book([section(Trade, "book", {"id": name, "underlyings": market.names, **terms})])


def portfolio(market: Market, strikes: Mapping[str, float], exercise: int | Sequence[int]) -> Book:
    """The paper's Example 3: five options on several assets, then a call on each asset."""
    if not isinstance(strikes, Mapping):
        raise InputError(
            f"book.strikes is {show(strikes)}; expected one by payoff, as in book.strikes.max=80"
        )
    names, half = market.names, len(market.names) // 2
    contracts: list[tuple[str, str, Any, tuple[str, ...]]] = [
        ("geometric-put", "geometric", "put", names),
        ("arithmetic-put", "arithmetic", "put", names[:half]),
        ("max-call", "max", "call", names[half:]),
        ("corridor", "corridor", None, names),
        ("min-put", "min", "put", names[half:]),
        *((f"call-{name}", "vanilla", "call", (name,)) for name in names),
    ]
    counts = _repeated("book.exercise", exercise, len(contracts))
    trades = []
    for (name, payoff, kind, assets), count in zip(contracts, counts, strict=True):
        levels = {"lower": 50, "upper": 150} if kind is None else {"strike": strikes.get(payoff)}
        trades.append(
            Trade(id=name, payoff=payoff, type=kind, underlyings=assets, maturity=1, exercise=count, **levels)
        )
    return Book(trades)


def _repeated(key: str, value: Any, count: int) -> list[Any]:
    values = value if isinstance(value, list) else [value]
    if not values or count % len(values):
        raise InputError(f"{key} has {len(values)} values; expected one, or a list that repeats to {count}")
    return values * (count // len(values))
