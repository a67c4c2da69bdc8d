"""Today's prices and Greeks as the tables of `prices.csv`, `deltas.csv` and `gammas.csv`."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from osmhedge.pricing.pricer import Pricer
from osmhedge.report.today import Position, Today


def price_tables(pricer: Pricer) -> dict[str, pd.DataFrame]:
    """`prices`, `deltas` and `gammas`, per unit, without the factors that a trade does not depend on."""
    positions = Today.of(pricer).positions
    ids, names = np.array(pricer.ids, dtype=object), np.array(pricer.factors, dtype=object)
    return {
        "prices": pd.DataFrame(map(_price, positions)),
        "deltas": pd.DataFrame(
            {
                "id": ids.repeat([len(position.factors) for position in positions]),
                "factor": names[np.concatenate([position.factors for position in positions])],
                "delta": np.concatenate([position.delta for position in positions]),
            }
        ),
        "gammas": _gammas(positions, ids, names),
    }


def _price(position: Position) -> dict[str, object]:
    bounds = position.evidence and position.evidence.bounds
    return {"id": position.trade.id, "price": position.price, **(asdict(bounds) if bounds else {})}


def _gammas(positions: Sequence[Position], ids: np.ndarray, names: np.ndarray) -> pd.DataFrame:
    firsts, seconds, values = [], [], []
    for position in positions:
        rows, columns = np.triu_indices(len(position.factors))
        firsts.append(position.factors[rows])
        seconds.append(position.factors[columns])
        values.append(position.gamma[rows, columns])
    return pd.DataFrame(
        {
            "id": ids.repeat([len(own) for own in values]),
            "factor_1": names[np.concatenate(firsts)],
            "factor_2": names[np.concatenate(seconds)],
            "gamma": np.concatenate(values),
        }
    )
