"""The same work on the CPU and on a GPU, with the differences and the times (`make gpu-check`).

    python benchmarks/gpu_check.py [CASE ...]

Each case is trained on both devices. The model from the CPU is then queried and backtested on both, so those
results may differ by rounding alone. The GPU takes the cases in turn, while spare cores take one case each.
The exit status is 1 if a case fails or the devices disagree. DVC, Hydra and MLflow are not needed.
"""

import multiprocessing
import os
import random
import sys
import time
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import torch
from support.smile_markets import shifted_market
from support.unequal import unequal_market

import osmhedge
from osmhedge import Asset, FastSolver, HestonAsset, Market, Pricer, Trade
from osmhedge.hedging.backtest import backtest
from osmhedge.hedging.scenarios import Scenarios
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.markets.catalogue import model_of
from osmhedge.numerics.seeds import stream
from osmhedge.training.dense.paper import PaperSolver

ROUNDING = 1e-4
"""How far one model's results may differ between devices. Parts of a query are in float32."""
TRAINING_NOISE = (0.01, 0.05, 0.25)
"""How far two trainings may differ in today's price, deltas and gammas: what `make validate` calls a miss."""


@dataclass(frozen=True)
class Case:
    book: list[Trade]
    market: Market
    training: dict = field(default_factory=dict)
    paths: int = 8192
    states: int = 10_000


def option(payoff, type="put", **terms):
    return Trade(**{"id": payoff, "strike": 100, "maturity": 1} | terms, payoff=payoff, type=type)


def americans(count):
    draw = random.Random(0)
    book = [
        option(
            "vanilla",
            draw.choice(["call", "put"]),
            id=str(n),
            strike=draw.uniform(70, 130),
            maturity=draw.randint(30, 1080) / 360,
            exercise="american",
        )
        for n in range(count)
    ]
    return Case(book, unequal_market(1), paths=256, states=256)


def phoenix():
    terms = {"coupon": 0.02, "coupon_barrier": 0.7, "memory": True, "autocall": 1.0, "barrier": 0.6}
    note = Trade(id="note", payoff="note", maturity=1, observations=4, monitoring="maturity", **terms)
    return Case([note], unequal_market(3))


def knock_out():
    asset = Asset(name="A", spot=100, vol=0.25, discrete_dividends=[{"ex_date": 0.3, "amount": 1.5}])
    trade = option("vanilla", "call", maturity=0.5, barrier=85, barrier_type="down-out", monitoring="daily")
    return Case([trade], Market(rate={"3M": 0.05, "1Y": 0.04}, assets=[asset]))


def heston():
    asset = HestonAsset(name="H", spot=100, v0=0.06, kappa=3, theta=0.08, eta=0.5, rho=-0.6, dividend=0.01)
    market = Market(model="heston", rate=0.04, assets=[asset])
    return Case([option("vanilla", maturity=0.5, exercise=4)], market, {"steps": 20}, paths=1024)


def funding():
    market = unequal_market(2).model_copy(update={"borrow_rate": 0.06})
    return Case([option("arithmetic", "call")], market, {"steps": 20})


def baseline():
    solver = PaperSolver(first_iterations=600, iterations=100, evaluations=2**16)
    return Case([option("arithmetic")], unequal_market(50), {"solver": solver, "steps": 2}, 1024, 1024)


CASES = {
    "50 Americans": lambda: americans(50),
    "500 Americans": lambda: americans(500),
    "max-call of 10": lambda: Case([option("max", "call", exercise=9, maturity=3)], unequal_market(10)),
    "basket of 100": lambda: Case([option("arithmetic")], unequal_market(100), paths=2048, states=2048),
    "Phoenix of 3": phoenix,
    "daily knock-out": knock_out,
    "worst of 2 smiles": lambda: Case([option("min")], shifted_market((0.5, 1), (0.2, 0.3))),
    "Heston": heston,
    "funding": funding,
    "paper's recipe": baseline,
}


def timed(work):
    """Every result is read back to the host, so the clock needs no other synchronisation."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def trained(case, device):
    return osmhedge.train(case.book, case.market, device=device, progress=False, **case.training)


def used(case, pricer, device):
    """The Greeks at later states and the backtest's PnL, each with its seconds."""
    t, settings = 0.37 * pricer.book.horizon, HedgeSettings(paths=case.paths, rebalances=[10])
    states = model_of(case.market).simulate([0, t], case.states, stream("gpu-check"))[1].numpy()
    scenarios = Scenarios.of(pricer.book, case.market, settings, steps=2)
    pricer = Pricer(pricer.book, case.market, pricer.valuations, device=device)
    with warnings.catch_warnings(action="ignore", category=osmhedge.OutsideTrainedRegion):
        return (
            timed(lambda: pricer.greeks(t, states)),
            timed(lambda: backtest(pricer, settings, scenarios, device=device, progress=False).pnl),
        )


def warm_up(device):
    """Load Lightning, the kernels and the device's libraries, which is part of no case's time."""
    torch.set_num_threads(1)
    solver = FastSolver(width=8, points=256, iterations=1, evaluations=4096)
    book = [option("max"), option("vanilla", underlyings="S0")]
    case = Case(book, unequal_market(3), {"solver": solver, "steps": 2}, paths=256, states=256)
    used(case, trained(case, device), device)


def on_the_cpu(case):
    pricer, seconds = timed(lambda: trained(case, "cpu"))
    return (pricer, seconds), *used(case, pricer, "cpu")


def gaps(ours, theirs):
    """The relative L2 differences of two sets of prices, deltas and gammas."""
    return [gap(getattr(ours, name), getattr(theirs, name)) for name in ("price", "delta", "gamma")]


def gap(ours, theirs):
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))


def compared(case, on_cpu, training, device):
    """The cells of a case's row, and whether the devices agree."""
    (pricer, _), (greeks, _), (pnl, _) = on_cpu
    on_gpu = training, *used(case, pricer, device)
    start = model_of(case.market).start[None].numpy()
    trainings = gaps(training[0].greeks(0, start), pricer.greeks(0, start))
    roundings = max(gaps(on_gpu[1][0], greeks)), gap(on_gpu[2][0], pnl)
    agree = all(np.less(trainings, TRAINING_NOISE)) and all(np.less(roundings, ROUNDING))
    times = [f"{cpu:.3g} / {gpu:.3g}" for (_, cpu), (_, gpu) in zip(on_cpu, on_gpu, strict=True)]
    return [*times, ", ".join(f"{x:.0e}" for x in trainings), *(f"{x:.0e}" for x in roundings)], agree


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def check(cases, device, submit):
    """Print a row for each case, and say whether all agree. `submit` starts the CPU's side of one."""
    on_cpu = {name: submit(on_the_cpu, case) for name, case in cases.items()}
    warm_up(device)
    trainings, failed = {}, []
    for name, case in cases.items():
        try:
            trainings[name] = timed(lambda case=case: trained(case, device))
        except Exception:
            traceback.print_exc()
            failed.append(name)
    print("Times are in seconds, on one core / on the GPU. Differences are relative.")
    headings = (
        "Training",
        "Greeks",
        "Backtest",
        "Two trainings: price, delta, gamma",
        "One model: Greeks",
        "PnL",
    )
    row("Case", *headings)
    row(*["---"] * 7)
    for name, training in trainings.items():
        try:
            cells, agree = compared(cases[name], on_cpu[name].result(), training, device)
            row(name, *cells)
        except Exception:
            traceback.print_exc()
            agree = False
        failed += [] if agree else [name]
    print(f"Failed: {', '.join(failed)}." if failed else "The devices agree.")
    return not failed


def main(names):
    if unknown := set(names) - set(CASES):
        sys.exit(f"Unknown: {', '.join(unknown)}. The cases are {', '.join(CASES)}.")
    if not torch.cuda.is_available():
        sys.exit(
            f"PyTorch {torch.__version__} sees no CUDA GPU on this machine, so there is nothing to check."
        )
    start, cases = time.perf_counter(), {name: CASES[name]() for name in names or CASES}
    print(f"{torch.cuda.get_device_name()}, {os.cpu_count()} cores, PyTorch {torch.__version__}", flush=True)
    workers, context = max(1, min(len(cases), os.cpu_count() // 2)), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, warm_up, ("cpu",)) as pool:
        agree = check(cases, "cuda", pool.submit)
    peak = torch.cuda.max_memory_allocated() / 2**30
    print(
        f"The check took {time.perf_counter() - start:.0f} s, and at most {peak:.1f} GB of the GPU's memory."
    )
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
