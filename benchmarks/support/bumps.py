"""Sensitivities by central differences of a reference, under inputs that are moved as a user would."""

import numpy as np

from osmhedge import Market
from osmhedge.inputs.curves import shifted
from osmhedge.markets.catalogue import model_of


def bumped(market, risk, asset, other, step):
    """The market with one input moved, as a user would move it."""
    values, assets = dict(market), [dict(own) for own in market.assets]
    own = assets[market.names.index(asset)] if asset else {}
    if risk == "rho":
        values |= {name: shifted(values[name], step) for name in ("rate", "borrow_rate") if values[name]}
    elif risk == "dividend":
        own["dividend"] = shifted(own["dividend"], step)
    elif risk == "vega" and "vol" in own:
        is_listed = isinstance(own["vol"], tuple)
        own["vol"] = [(*x[:-1], x[-1] + step) for x in own["vol"]] if is_listed else own["vol"] + step
    elif risk == "vega":
        own |= {name: (own[name] ** 0.5 + step) ** 2 for name in ("v0", "theta")}
    elif "rho" in own:
        own["rho"] += step
    else:
        matrix, (i, j) = np.array(market.correlation_matrix), map(market.names.index, (asset, other))
        matrix[[i, j], [j, i]] += step
        values["correlation"] = matrix
    return Market(**values | {"assets": assets})


def differences(table, trade, market, reference, step=0.002):
    """The reference's value for each parallel row of the table. `reference` gives a Valuation."""

    def price(market, t=0.0):
        own = reference(trade, market)
        return float(own.value(t, model_of(market).start[None, list(own.terms.factors)], 0)[0].price)

    def derivative(risk, asset, other):
        if risk == "theta":
            return (4 * price(market, step) - price(market, 2 * step) - 3 * price(market)) / (2 * step)
        up, down = (price(bumped(market, risk, asset, other, x)) for x in (step, -step))
        return (up - down) / (2 * step)

    rows = table[table["tenor"].isna()]
    return rows.assign(exact=[derivative(*x) for x in rows[["risk", "asset", "other"]].to_numpy()])
