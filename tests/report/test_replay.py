from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from osmhedge.hedging.replay import replay
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.report.replay import write_replay_report

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def along(pricer, weeks):
    returns = np.random.default_rng(0).normal(-0.01, 0.03, (weeks, 3))
    closes = [100, 25, 60] * np.exp(returns.cumsum(0) - returns[0])
    history = pd.DataFrame(closes, pd.date_range("2027-01-04", periods=weeks, freq="7D"), pricer.factors)
    return replay(pricer, HedgeSettings(asset_cost=0.001), history)


def test_the_page_shows_the_pnl_the_payments_and_the_dates_outside(pricer, read, tmp_path):
    found = along(pricer, 28)
    outside = found.outside.copy()
    outside.iloc[[5, 6, 9], 0] = True
    path, *figures = write_replay_report(pricer, replace(found, outside=outside), tmp_path)
    page = read(path)
    assert [file.name for file in (path, *figures)] == ["report.html", "replay_pnl.png", "replay_prices.png"]
    np.testing.assert_allclose(page.numbers("strategies", "Last PnL"), found.summary["pnl"], rtol=0.005)
    lowest = found.pnl.groupby("strategy", sort=False)["pnl"].min()
    np.testing.assert_allclose(page.numbers("strategies", "Lowest PnL"), lowest, rtol=0.005)
    assert page.tables["strays"][1:] == [[[pricer.ids[0]], ["3"], ["2027-02-08"], ["2027-03-08"]]]
    assert sorted(page.column("exercises", "Trade")) == sorted(found.exercises["id"]) != []
    assert "marked at model prices" in page.text and "these results are final" in page.text
    parts = [page.numbers("sources", name) for name in found.summary["strategy"]]
    np.testing.assert_allclose([own[:-1].sum() for own in parts], found.summary["pnl"], rtol=0.03)
    assert page.column("sources", "Asset")[:3] == list(pricer.factors)
    np.testing.assert_allclose(
        page.numbers("vols", "Realised vol"), found.realised["realised"][:3], rtol=0.005
    )
    assert page.numbers("correlations", "Model's correlation").tolist() == [0.3] * 3
    assert page.text.index("=1+1: The interval is wide.") < page.text.index("Summary")


def test_a_history_of_two_closes_is_not_final(pricer, read, tmp_path):
    path, *_ = write_replay_report(pricer, along(pricer, 2), tmp_path, "replay.html")
    assert path == tmp_path / "replay.html"
    assert "include model prices for what is still open" in read(path).text
