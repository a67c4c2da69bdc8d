"""The tables that the MLflow model takes and gives."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from mlflow.models import ModelSignature
from mlflow.types.schema import Array, ColSpec, DataType, Schema

from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.market import Market

if TYPE_CHECKING:
    from osmhedge.contracts.product import Product
    from osmhedge.pricing.pricer import Pricer


def time_column(factors: Sequence[str]) -> str:
    """The heading of the time column: `t`, with underscores added if an asset has that name."""
    name = "t"
    while name in factors:
        name += "_"
    return name


def status_columns(products: Iterable["Product"]) -> dict[str, tuple[str, str, Any]]:
    """The optional inputs `id.name`, each with its trade, its part of the status, and today's value."""
    return {
        f"{x.trade.id}.{name}": (x.trade.id, name, value)
        for x in products
        for name, value in x.today().items()
    }


def signature(book: Book, market: Market) -> ModelSignature:
    number, factors = DataType.double, market.factors
    kinds = {bool: DataType.boolean, int: DataType.long, float: number}
    statuses = status_columns(_product(trade, market) for trade in book.trades if type(trade) is not Trade)
    inputs = [ColSpec(number, name) for name in (time_column(factors), *factors)]
    inputs += [
        ColSpec(kinds.get(type(x), DataType.string), name, required=False)
        for name, (*_, x) in statuses.items()
    ]
    outputs = {
        "row": DataType.long,
        "id": DataType.string,
        "price": number,
        "exercise": DataType.boolean,
        "delta": Array(number),
        "gamma": Array(Array(number)),
    }
    return ModelSignature(
        Schema([*inputs]),
        Schema([ColSpec(kind, name) for name, kind in outputs.items()]),  # type: ignore[arg-type]
    )


def _product(trade: Trade, market: Market) -> "Product":
    """The trade's product. This imports torch, which a book of plain options is logged without."""
    from osmhedge.contracts.catalogue import product_of

    return product_of(trade, market, 1)


def predict(pricer: "Pricer", states: pd.DataFrame) -> pd.DataFrame:
    """One row for each row of `states` and each trade. Deltas and gammas follow the order of the factors."""
    spots = states[list(pricer.factors)].to_numpy()
    known = status_columns(valuation.terms.product for valuation in pricer.valuations)
    given = [name for name in known if name in states]
    records = []
    for rows in states.groupby([time_column(pricer.factors), *given], dropna=False).indices.values():
        first, status = states.iloc[rows[:1]].to_dict("records")[0], defaultdict[str, dict[str, Any]](dict)
        for name in (name for name in given if not pd.isna(first[name])):
            status[known[name][0]][known[name][1]] = first[name]
        g = pricer.greeks(first[time_column(pricer.factors)], spots[rows], status)
        records += [
            (row, name, g.price[p, j], g.exercise[p, j], g.delta[p, j].tolist(), g.gamma[p, j].tolist())
            for p, row in enumerate(rows)
            for j, name in enumerate(pricer.ids)
        ]
    frame = pd.DataFrame(records, columns=["row", "id", "price", "exercise", "delta", "gamma"])
    return frame.sort_values("row", kind="stable", ignore_index=True)
