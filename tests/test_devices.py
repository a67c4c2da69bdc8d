from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from fake_gpu import FakeGpu
from samples import CHANGING, FELLER, MARKET, TINY, heston, option, start, train
from support.smile_markets import shifted_market

import osmhedge
from osmhedge import Book, Pricer, Trade
from osmhedge.hedging.backtest import backtest, backtest_device
from osmhedge.hedging.replay import replay
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.ticket import ticket
from osmhedge.numerics.sums import add_at
from osmhedge.runtime.devices import resolve_device
from osmhedge.training.placement import training_device

BOOK = [
    option(id="vanilla", exercise="american"),
    option("geometric", underlyings="all", id="geometric"),
    option("arithmetic", underlyings="A|B|C", id="basket"),
    option("max", "call", "all", id="max", exercise=2),
    Trade(id="corridor", payoff="corridor", underlyings="A|B", lower=70, upper=130, maturity=1),
]
WATCHED = {"underlyings": "A|B", "barrier": 0.8, "monitoring": 50, "issuer_call": True, "coupon_barrier": 0.9}
STRUCTURES = [
    Trade(id="note", payoff="note", maturity=0.1, observations=2, coupon=0.01, memory=True, **WATCHED),
    option(type="call", maturity=0.1, barrier=90, barrier_type="down-out", monitoring="continuous", rebate=1),
]
CASES = {
    "black_scholes": (BOOK, MARKET, {"max_instruments": 3, "option_cost": 0.01}),
    "structures": (STRUCTURES, MARKET, {}),
    "smile": (
        [
            option("min", underlyings="all", maturity=0.2, exercise=4),
            option(id="alone", underlyings="S0", maturity=0.2),
        ],
        shifted_market((0.5, 1), (0.2, 0.3)),
        {},
    ),
    "dividends": (BOOK[:3:2], CHANGING, {"paths": 1024}),  # Its options' tables are made on the CPU.
    "funding": (BOOK[:1], MARKET.model_copy(update={"borrow_rate": 0.07}), {}),
    "heston": ([option(underlyings="H", strike=10, maturity=0.04, exercise=2)], heston(FELLER), {}),
}


DEVICES = ["meta", pytest.param("cuda", marks=pytest.mark.gpu)]
REFUSED = {
    "mixed devices": lambda x: x + torch.ones(2),
    "a host scalar in a stack": lambda x: torch.stack([x[0], torch.tensor(1.0)]),
    "numpy": lambda x: x.numpy(),
    "asarray": np.asarray,
    "an integer product": lambda x: x.long()[None] @ x.long()[:, None],
    "gelsd": lambda x: torch.linalg.lstsq(x[:, None], x[:, None], driver="gelsd"),
}


def on(device):
    return FakeGpu() if device == "meta" else nullcontext()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("call", REFUSED)
def test_the_fake_gpu_refuses_what_cuda_refuses(call, device):
    REFUSED[call](torch.ones(2))
    with on(device):
        there = torch.ones(2, device=resolve_device(device))
        assert not there.is_cpu
        assert (there + torch.ones(2).to(there)).cpu().tolist() == [2, 2]
        with pytest.raises((RuntimeError, TypeError)):
            REFUSED[call](there)


@pytest.mark.parametrize("device", DEVICES)
def test_sums_into_repeated_places_are_right_and_repeat_exactly(device):
    draw = torch.Generator().manual_seed(0)
    index, values = (
        torch.randint(3, (5000,), generator=draw),
        torch.randn(2, 5000, 4, generator=draw).double(),
    )
    expected = torch.stack([values[:, index == n].sum(1) for n in range(3)], 1)
    with on(device):
        sums = [add_at(expected.to(device) * 0, 1, index, values.to(device)).cpu() for _ in range(5)]
    torch.testing.assert_close(sums[0], expected, rtol=0, atol=1e-10)
    assert all(torch.equal(sums[0], other) for other in sums)
    with FakeGpu(), pytest.raises(RuntimeError, match="not deterministic"):
        expected.to("meta").index_add(1, index.to("meta"), values.to("meta"))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("case", CASES)
def test_training_and_the_backtest_run_on_another_device_and_the_model_loads_on_the_cpu(
    case, device, tmp_path
):
    book, market, extra = CASES[case]
    settings, states = HedgeSettings(**{"paths": 256} | extra, rebalances=[2]), start(market).repeat(16, 1)

    with on(device) as training:
        pricer = train(book, market, steps=2, solver=TINY, device=device)
    with on(device) as querying:
        greeks = pricer.greeks(0.01, states.numpy())
        pricer.save(tmp_path)
    with on(device) as hedging:
        scenarios = Scenarios.of(pricer.book, market, settings, 2, 0)
        pnl = backtest(pricer, settings, scenarios, device=device, progress=False).relative_pnl
    if device == "meta":
        shares = [gpu.share_on_device for gpu in (training, querying, hedging)]
        assert min(shares) > 0.9, shares
    loaded = osmhedge.load(tmp_path)
    assert loaded.device.type == "cpu"
    np.testing.assert_allclose(loaded.greeks(0.01, states).gamma, greeks.gamma, rtol=1e-10)
    scenarios = Scenarios.of(loaded.book, market, settings, 2, 0)
    np.testing.assert_allclose(
        backtest(loaded, settings, scenarios, progress=False).relative_pnl, pnl, atol=1e-6
    )


@pytest.mark.parametrize("device", DEVICES)
def test_a_mark_and_a_refit_on_another_device_agree_with_the_cpus(device):
    book = [STRUCTURES[0].model_copy(update={"issuer_call": False}), option("max", "call", "A|B", exercise=2)]
    options = {"steps": 2, "solver": replace(TINY, tolerance=10.0, evaluations=2**22), "progress": False}
    on_the_cpu = osmhedge.mark(book, MARKET, **options)
    with on(device):
        there = osmhedge.mark(book, MARKET, on_the_cpu, device=device, **options)
        tables = [osmhedge.sensitivities(x).query("id == 'note'")["value"] for x in (there, on_the_cpu)]
        prices = [x.greeks(0, 0.99 * start(MARKET).numpy()).price for x in (there, on_the_cpu)]
    assert not there.evidence[0].fits
    np.testing.assert_allclose(*prices, rtol=0.01)
    np.testing.assert_allclose(*tables, rtol=0.01, atol=0.05)


@pytest.mark.gpu
@pytest.mark.parametrize("case", CASES)
def test_a_seed_gives_the_same_numbers_twice_on_a_gpu(case):
    book, market, extra = CASES[case]
    settings = HedgeSettings(**{"paths": 256} | extra, rebalances=[2])

    def results():
        pricer = train(book, market, steps=2, solver=TINY, device="cuda")
        scenarios = Scenarios.of(pricer.book, market, settings, 2, 0)
        return (
            pricer.greeks(0.01, start(market)).gamma,
            backtest(pricer, settings, scenarios, device="cuda", progress=False).pnl,
            osmhedge.sensitivities(pricer)["value"],
        )

    for first, second in zip(results(), results(), strict=True):
        np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("case", ["black_scholes", "heston"])
def test_costs_worlds_tickets_and_replays_work_on_another_device(case, device):
    book, market, _ = CASES[case]
    walk = np.random.default_rng(0).normal(0, 0.01, (70, len(market.names))).cumsum(0)
    spots = start(market)[0].tolist()
    history = pd.DataFrame(
        np.exp(walk) * spots[: walk.shape[1]], pd.bdate_range("2027", periods=70), market.names
    )
    trading = {
        "asset_cost": 1e-3,
        "option_cost": 2e-3,
        "max_instruments": 2,
        "option_limit": 1e3,
        "share_lot": 0.1,
    }
    settings = HedgeSettings(paths=8, rebalances=[2], strategies=["cost_aware"], world=history, **trading)
    scenarios = replace(Scenarios.of(Book(book[:2]), market, settings, 2, 0), gap=-0.1)
    trained = train(book[:2], market, steps=2, solver=TINY)

    def results(device):
        pricer = Pricer(trained.book, market, trained.valuations, device=device)
        held = {f"{market.names[0]} call {spots[0]:g} 3Y": 1.0}
        return (
            backtest(pricer, settings, scenarios, device=device, progress=False).pnl,
            ticket(pricer, settings, 0.01, spots, holdings=held).orders["target"],
            replay(pricer, settings, history[:3]).explanation["pnl"],
        )

    with on(device):
        there = results(device)
    for ours, expected in zip(there, results("cpu"), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-6)


@pytest.mark.parametrize("name", ["cuda:63", "tpu", "mps"])
def test_a_device_that_is_not_there_is_refused_by_name(name):
    with pytest.raises(osmhedge.InputError, match=name):
        resolve_device(name)


def test_auto_takes_a_gpu_only_for_large_work_and_says_so(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    many = Book([option(id=str(n), strike=50 + n) for n in range(100)])
    assert training_device("auto", many, MARKET, TINY) == "cuda"
    assert "device=auto chose the GPU" in capsys.readouterr().err
    assert (
        training_device(
            "auto", Book([*many.trades, *BOOK[2:], option("min", "put", "A|B", id="min")]), MARKET, TINY
        )
        == "cpu"
    )
    assert train(BOOK[0], steps=2, solver=TINY, device="auto").device.type == "cpu"
    assert "Training is too small to gain from a GPU" in capsys.readouterr().err
    assert training_device("gpu", Book(BOOK), MARKET, TINY) == "gpu"
    sizes = (Scenarios.of(many, MARKET, HedgeSettings(paths=paths)) for paths in (8192, 2**20))
    assert [backtest_device("auto", scenarios) for scenarios in sizes] == ["cpu", "cuda"]
