"""The paper's first figure: one sold European call, hedged with a put of twice its maturity."""

import argparse
from pathlib import Path

import numpy as np
import seaborn as sns
from hedging_cases import timed_backtest
from matplotlib.figure import Figure

import osmhedge
from osmhedge import Asset, Book, Market, Trade
from osmhedge.hedging.result import BacktestResult
from osmhedge.reference.exact import exact_pricer

_WIDTH = 1.0


def draw(result: BacktestResult) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    colours = sns.color_palette("viridis", len(result.rebalances))
    for panel, title, samples in zip(panels, ("Delta", "Delta-gamma"), result.relative_pnl, strict=True):
        for count, pnl, colour in zip(result.rebalances, samples, colours, strict=True):
            label = f"N = {count}: variance {pnl.var():.1e}"
            sns.kdeplot(pnl, ax=panel, color=colour, label=label, clip=(-_WIDTH, _WIDTH), gridsize=1000)
        panel.set(title=f"{title} hedge", xlabel="PnL over the premium", xlim=(-_WIDTH, _WIDTH))
        panel.legend(loc="upper left", fontsize="small", frameon=False)
    panels[0].set(yscale="log", ylim=(1e-2, 1e3), ylabel="Density (log scale)")
    sns.despine(figure)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=16384)
    parser.add_argument("--out", type=Path, default=Path("out/first_figure.png"))
    arguments = parser.parse_args()
    market = Market(rate=0, assets=[Asset(name="S", spot=100, vol=0.25)])
    book = Book([Trade(id="call", payoff="vanilla", type="call", strike=100, maturity=1)])
    values = {
        "paths": arguments.paths,
        "rebalances": [2, 5, 10, 20, 100],
        "strategies": ["delta", "delta_gamma"],
    }
    trained, exact = (
        timed_backtest(pricer, 1, **values)[0]
        for pricer in (osmhedge.train(book, market, bounds=False), exact_pricer(book, market))
    )
    print("| N | Variance: delta | exact | delta-gamma | exact |\n|---|---|---|---|---|")
    variances = np.stack([trained.relative_pnl.var(2), exact.relative_pnl.var(2)], 1).reshape(4, -1)
    for count, row in zip(trained.rebalances, variances.T, strict=True):
        print(f"| {count} | {' | '.join(f'{value:.2e}' for value in row)} |")
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    draw(trained).savefig(arguments.out, dpi=130)
    print(f"Wrote {arguments.out}")


if __name__ == "__main__":
    main()
