"""The tables that the MLflow model takes and gives."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from mlflow.models import ModelSignature
from mlflow.types.schema import Array, ColSpec, DataType, Schema

from osmhedge.pricing.pricer import Pricer


def time_column(factors: Sequence[str]) -> str:
    """`t`, unless an asset has that name."""
    name = "t"
    while name in factors:
        name += "_"
    return name


def signature(factors: Sequence[str]) -> ModelSignature:
    number = DataType.double
    outputs = {
        "row": DataType.long,
        "id": DataType.string,
        "price": number,
        "exercise": DataType.boolean,
        "delta": Array(number),
        "gamma": Array(Array(number)),
    }
    return ModelSignature(
        Schema([ColSpec(number, name) for name in (time_column(factors), *factors)]),
        Schema([ColSpec(kind, name) for name, kind in outputs.items()]),  # type: ignore[arg-type]
    )


def predict(pricer: Pricer, states: pd.DataFrame) -> pd.DataFrame:
    """One row for each row of `states` and each trade. Deltas and gammas follow the order of the factors."""
    times = states[time_column(pricer.factors)].to_numpy()
    spots = states[list(pricer.factors)].to_numpy()
    records = []
    for time in np.unique(times):
        rows = np.flatnonzero(times == time)
        g = pricer.greeks(time, spots[rows])
        records += [
            (row, name, g.price[p, j], g.exercise[p, j], g.delta[p, j].tolist(), g.gamma[p, j].tolist())
            for p, row in enumerate(rows)
            for j, name in enumerate(pricer.ids)
        ]
    frame = pd.DataFrame(records, columns=["row", "id", "price", "exercise", "delta", "gamma"])
    return frame.sort_values("row", kind="stable", ignore_index=True)
