"""Sample markets, barrier options and notes."""

from osmhedge import Asset, Market, Trade


def market_of(vols, rate, dividend=0.0, correlation=0.0, spots=None, **terms):
    rows = zip(spots or [100] * len(vols), vols, strict=True)
    assets = [
        Asset(name=f"S{i}", spot=x, vol=vol, dividend=dividend, **terms) for i, (x, vol) in enumerate(rows)
    ]
    return Market(rate=rate, assets=assets, correlation=correlation)


def barrier_option(kind, strike, maturity, barrier, barrier_type, monitoring, payoff="vanilla", **terms):
    terms |= {"barrier": barrier, "barrier_type": barrier_type, "monitoring": monitoring}
    return Trade(**{"id": "barrier"} | terms, payoff=payoff, type=kind, strike=strike, maturity=maturity)


def note(maturity, observations, **terms):
    return Trade(**{"id": "note"} | terms, payoff="note", maturity=maturity, observations=observations)


def phoenix(observations=12, monitoring="maturity", maturity=3, **terms):
    """The autocall steps down each year, or third of its life."""
    autocall = [1 - 0.05 * (3 * n // observations) for n in range(observations)]
    own = {"coupon": 0.08 * maturity / observations, "coupon_barrier": 0.7, "memory": True, "first_call": 2}
    return note(
        maturity, observations, **own | {"autocall": autocall, "barrier": 0.6} | terms, monitoring=monitoring
    )


def at_par(maturity, initial):
    levels = dict.fromkeys(("coupon_barrier", "autocall", "barrier"), 1.0)
    return note(maturity, maturity, initial=initial, coupon=0.1, memory=True, monitoring="maturity", **levels)


def issuer_callable():
    terms = {"coupon": 0.025, "coupon_barrier": 0.75, "memory": True, "issuer_call": True, "first_call": 2}
    return note(2, 8, barrier=0.6, monitoring="maturity", **terms), market_of([0.25], 0.03, 0.01)


THREE = market_of([0.2, 0.25, 0.3], 0.03, 0.02, 0.6)
