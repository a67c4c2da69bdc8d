"""The book's sensitivities, in money for a standard move of each."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from osmhedge.pricing.pricer import Pricer
from osmhedge.report.market import when
from osmhedge.report.price_figures import heat_map

POINT = 0.01
VOL_STRESS = 0.05
_MOST_TENORS = 10
_TENORS = np.array([1 / 12, 0.25, 0.5, 1, 2, 3, 5, 10, 30, 100])
"""If vegas have over `_MOST_TENORS` tenors, each is shown under the first of these that is no shorter."""


@dataclass(frozen=True, eq=False)
class BookRisks:
    pricer: Pricer
    table: pd.DataFrame
    """The trades' sensitivities, times their quantities."""

    @classmethod
    def of(cls, pricer: Pricer, sensitivities: pd.DataFrame) -> "BookRisks | None":
        """The book's risks, or None if some trade's sensitivities could not be computed."""
        held = sensitivities["id"].map({trade.id: trade.quantity for trade in pricer.book.trades})
        table = sensitivities.assign(
            value=held * sensitivities["value"], value_se=held * sensitivities["value_se"]
        )
        return None if table["value"].isna().any() else cls(pricer, table)

    def total(self, risk: str) -> float:
        return float(self._parallel(risk)["value"].sum())

    @property
    def tenors(self) -> list[str]:
        return [when(tenor, self.pricer.market) for tenor in self._by_tenor.columns]

    @property
    def assets(self) -> list[dict[str, object]]:
        """For each asset, the book's gain on a rise of one point in its vol, and in its dividend yield."""
        vegas, dividends = (self._parallel(risk).groupby("asset") for risk in ("vega", "dividend"))
        value = vegas["value"].sum()
        by_tenor = self._by_tenor.reindex(self.pricer.market.names, fill_value=0.0)
        error, dividend = vegas["value_se"].apply(lambda x: math.hypot(*x)), dividends["value"].sum()
        largest = POINT * np.abs(by_tenor.to_numpy()).max(initial=0)
        places = max(0, 3 - math.floor(math.log10(largest))) if largest > 1e-9 else 0
        return [
            {
                "name": name,
                "vega": POINT * value[name],
                "error": POINT * error[name],
                "by_tenor": [f"{x:z,.{places}f}".replace("-", "−") for x in POINT * by_tenor.loc[name]],
                "dividend": POINT * dividend[name],
            }
            for name in self.pricer.market.names
            if name in value
        ]

    def correlation_figure(self) -> Figure | None:
        pairs = self._parallel("correlation").groupby(["asset", "other"])["value"].sum()
        names = self.pricer.factors
        if pairs.empty:
            return None
        matrix, place = np.zeros((len(names), len(names))), {name: n for n, name in enumerate(names)}
        for (first, second), value in pairs.to_dict().items():
            matrix[place[first], place[second]] = matrix[place[second], place[first]] = POINT * value
        factors = np.unique([place[name] for pair in pairs.index for name in pair])
        np.fill_diagonal(matrix, np.nan)
        return heat_map(matrix, factors, names, "The book's correlation risk", "Gain on a rise of 0.01")

    def _parallel(self, risk: str) -> pd.DataFrame:
        return self.table[(self.table["risk"] == risk) & self.table["tenor"].isna()]

    @property
    def _by_tenor(self) -> pd.DataFrame:
        rows = self.table.dropna(subset="tenor")
        if rows["tenor"].nunique() > _MOST_TENORS:
            rows = rows.assign(tenor=_TENORS[np.searchsorted(_TENORS, rows["tenor"] - 1e-9)])
        return rows.pivot_table("value", "asset", "tenor", "sum", fill_value=0.0)
