"""The Bermudan max-call against the 95% intervals of Becker, Cheridito and Jentzen (2019), on one core.

python benchmarks/max_call.py [CASE ...]
"""

from functools import partial

from harness import experiment, main, percent, row, timed_training, today

PUBLISHED = {
    "2": (["market.assets=2"], 13.880, 13.910),
    "5": (["market.assets=5"], 26.138, 26.174),
    "10": (["market.assets=10"], 38.300, 38.367),
    "20": (["market.assets=20"], 51.549, 51.803),
    "50": (["market.assets=50"], 69.560, 69.945),
    "unequal": (["market.assets=5", "market.vol=[0.08,0.16,0.24,0.32,0.4]"], 37.940, 38.014),
}


def measure(name):
    """Prints the price, our interval, its width, the published one, and the spread of today's deltas."""
    overrides, published_low, published_high = PUBLISHED[name]
    pricer, seconds = timed_training(*experiment("experiment=max_call", *overrides))
    greeks, (low, high) = today(pricer), pricer.evidence[0].bounds.interval
    price, deltas = greeks.price[0, 0], greeks.delta[0, 0]
    row(
        name,
        f"{price:.3f}",
        f"[{low:.3f}, {high:.3f}]",
        percent((high - low) / price),
        f"[{published_low:.3f}, {published_high:.3f}]",
        "overlap" if low <= published_high and published_low <= high else "NO OVERLAP",
        percent(abs(2 * price / (low + high) - 1)),
        "" if name == "unequal" else percent(deltas.max() / deltas.min() - 1),
        f"{pricer.evidence[0].network_price:.3f}",
        f"{seconds:.0f} s",
    )


if __name__ == "__main__":
    main({name: partial(measure, name) for name in PUBLISHED}, side_by_side=True)
