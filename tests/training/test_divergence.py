"""A price that has diverged fails the run, and nothing of it is kept."""

import math
from dataclasses import replace

import pytest
from samples import TINY, one_asset, option, today, train

from osmhedge import TrainingFailed
from osmhedge.training.cache import Cache
from osmhedge.training.general import scheme


@pytest.mark.parametrize("bounds", [True, False])
@pytest.mark.parametrize("size", [1e6, math.inf, math.nan])
def test_a_diverged_price_fails_and_is_not_cached(size, bounds, tmp_path, monkeypatch):
    def verdict(*arguments, verdict=scheme.verdict):
        found = verdict(*arguments)
        fits = tuple(replace(fit, residual=size) for fit in found.fits)
        return replace(found, network_price=size if size < math.inf else 1.0, fits=fits)

    monkeypatch.setattr(scheme, "verdict", verdict)
    trade = option("min", underlyings=["A", "B"])
    with pytest.raises(TrainingFailed, match="'option' diverged"):
        train(trade, steps=2, solver=TINY, bounds=bounds, cache=tmp_path)
    assert Cache(tmp_path).entries() == []


@pytest.mark.parametrize(("strike", "price"), [(1e-3, 0), (15, 0), (1e4, 1e4 * math.exp(-0.04) - 98.02)])
def test_a_worthless_or_a_huge_price_is_no_divergence(strike, price):
    pricer = train(option(strike=strike, as_written=True), one_asset(), 4, TINY)
    assert today(pricer).price.item() == pytest.approx(price, abs=0.01)
