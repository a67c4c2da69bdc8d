"""Today's prices and Greeks as the tables of `prices.csv`, `deltas.csv` and `gammas.csv`."""

import math
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
import pandas as pd

from osmhedge.pricing.pricer import Pricer
from osmhedge.report.today import PricedTrade, Today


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


def _price(position: PricedTrade) -> dict[str, object]:
    row, evidence = {"id": position.trade.id, "price": position.price}, position.evidence
    if evidence is None:
        return row
    bounds = asdict(evidence.bounds) if evidence.bounds else {}
    errors = {name: getattr(evidence, name) for name in ("price_error", "delta_error", "gamma_error")}
    measured = {name: math.nan if error is None else error for name, error in errors.items()}
    return row | bounds | {"network_price": evidence.network_price} | measured


def _gammas(positions: Sequence[PricedTrade], ids: np.ndarray, names: np.ndarray) -> pd.DataFrame:
    firsts, seconds, values = [], [], []
    for position in positions:
        rows, columns = np.triu_indices(len(position.factors))
        firsts.append(position.factors[rows])
        seconds.append(position.factors[columns])
        values.append(position.gamma[rows, columns])
    return pd.DataFrame(
        {
            "id": ids.repeat([len(triangle) for triangle in values]),
            "factor_1": names[np.concatenate(firsts)],
            "factor_2": names[np.concatenate(seconds)],
            "gamma": np.concatenate(values),
        }
    )
