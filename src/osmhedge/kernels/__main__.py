"""`python -m osmhedge.kernels` compiles the kernels now, and not at their first use."""

import numpy as np

from osmhedge.kernels import bridges, features, networks, splines, units
from osmhedge.kernels.scalars import Array


def compile_all() -> None:
    kinds = np.zeros((0, 2), np.int64)
    for real in (np.float32, np.float64):
        x: list[Array] = [np.zeros((0,) * rank, real) for rank in range(5)]
        networks.quotes(kinds, x[3], x[1], x[2], kinds, x[1], x[2], 0, x[1], x[2], x[3])
        networks.prices(kinds, x[3], x[1], x[2], kinds, x[2], x[2], x[2])
        bridges.survivals(x[2], x[2], np.zeros((0, 0), bool), np.zeros(0, np.int64), x[2], x[4], False, x[1])
        features.extremes(x[3], x[2], x[2], x[4])
        units.normals(x[1], x[1], x[1])
        units.jacobian(x[3], x[3], x[1], x[1], x[3])
        splines.splines(x[2], x[2], np.zeros((4, 0)), x[3], 1.0, x[3])
    features.feature_rows(kinds, x[3], x[2], x[2], x[2], x[3])
    units.design(x[3], x[1], x[1], x[2])
    units.line_prices(x[2], x[2], x[2], x[2], x[2])
    units.premiums(x[3], x[2], x[2], x[2])


if __name__ == "__main__":
    compile_all()
