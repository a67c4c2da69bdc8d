"""Elementary functions in plain arithmetic, which the compiler can vectorise, in either precision."""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic, overload
from numpy.polynomial import Chebyshev, Polynomial

Array = np.ndarray[Any, Any]

# No flag that lets the compiler assume finite numbers: a value that is not must reach the loss.
_OPTIONS: Any = {"fastmath": {"contract", "nsz", "arcp"}, "error_model": "numpy"}
_CALLED = (Path(__file__), Path(__file__).with_name("features.py"))
"""The files whose functions are compiled into the kernels of other files."""
_VERSION = hashlib.sha256(b"".join(path.read_bytes() for path in _CALLED)).hexdigest()[:8]

FARTHEST = 8.5
_KNEE = 4.0
_LEAST_T = _KNEE / (_KNEE + FARTHEST)
_LAYOUTS: Any = {
    types.float32: (np.float32, np.int32, 23, 127),
    types.float64: (np.float64, np.int64, 52, 1023),
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function with Numba on first use, and keep the result on disk where that is possible."""
    function.__qualname__ += _VERSION  # Numba's cache sees changes to the function's own file only.
    try:
        return njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder can be written.
        return njit(nogil=True, **_OPTIONS)(function)


def _coefficients(function: Callable[[Array], Array], ends: list[float], degree: int, real: Any) -> Any:
    """The coefficients, highest first, of a polynomial in x - middle that interpolates `function`."""
    half, middle = (ends[1] - ends[0]) / 2, (ends[1] + ends[0]) / 2
    fitted = Chebyshev.interpolate(lambda x: function(middle + half * x), degree).convert(kind=Polynomial)
    return tuple(real(x / half**n) for n, x in enumerate(fitted.coef.tolist()))[::-1]


def _mills_ratio(z: float) -> float:
    tail, density = normal(-z)
    return tail / density


def exp2(x: Any) -> Any:
    return 2.0**x


def exp(x: Any) -> Any:
    return math.exp(x)


def log(x: Any) -> Any:
    return math.log(x)


def normal(z: Any) -> tuple[Any, Any]:
    """Φ(z) and φ(z), whose tails are taken as 0 beyond ±8.5."""
    return math.erfc(-z / math.sqrt(2)) / 2, math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _unrolled(typing: Any, coefficients: Any, x: Any) -> tuple[Any, Callable[..., Any]]:
    """A polynomial, highest coefficient first. The compiler would not unroll so long a loop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = builder.extract_value(arguments[0], 0)
        for n in range(1, len(coefficients)):
            product = builder.fmul(total, arguments[1], flags=["contract"])
            total = builder.fadd(product, builder.extract_value(arguments[0], n), flags=["contract"])
        return total

    return x(coefficients, x), generate


_horner: Any = intrinsic(_unrolled)
_compiled: Any = {"jit_options": _OPTIONS | {"forceinline": True}, "strict": False}


@overload(exp2, **_compiled)
def _exp2(x: Any) -> Callable[..., Any]:
    real, whole, digits, bias = _LAYOUTS[x]
    series = tuple(real(math.log(2) ** n / math.factorial(n)) for n in range(7 if digits < 50 else 13))[::-1]
    most = real(bias - 2)

    def evaluate(x: Any) -> Any:
        x = -most if x < -most else most if x > most else x
        power = np.rint(x)
        return _horner(series, x - power) * whole(whole(whole(power) + bias) << digits).view(real)

    return evaluate


@overload(exp, **_compiled)
def _exp(x: Any) -> Callable[..., Any]:
    factor = _LAYOUTS[x][0](1 / math.log(2))
    return lambda x: exp2(x * factor)


@overload(log, **_compiled)
def _log(x: Any) -> Callable[..., Any]:
    """The logarithm of a positive number, from its exponent's bits and a series for the rest."""
    real, whole, digits, _ = _LAYOUTS[x]
    series = tuple(real(2 / (2 * n + 1)) for n in range(5 if digits < 50 else 11))[::-1]
    root, one, two = real(math.sqrt(0.5)).view(whole), real(1), real(math.log(2))

    def evaluate(x: Any) -> Any:
        bits = real(x).view(whole)
        power = whole(whole(bits - root) >> digits)
        rest = whole(bits - whole(power << digits)).view(real)
        ratio = (rest - one) / (rest + one)
        return real(power) * two + ratio * _horner(series, ratio * ratio)

    return evaluate


@overload(normal, **_compiled)
def _normal(z: Any) -> Callable[..., Any]:
    """Mills's ratio, the tail over the density, is nearly a polynomial in t = 1 / (1 + |z| / knee)."""
    real, _, digits, _ = _LAYOUTS[z]
    series = _coefficients(
        lambda t: np.array([_mills_ratio(z) for z in _KNEE * (1 / t - 1)]),
        [_LEAST_T, 1.0],
        7 if digits < 50 else 17,
        real,
    )
    farthest, knee, middle, one = real(FARTHEST), real(_KNEE), real((1 + _LEAST_T) / 2), real(1)
    zero, curve, level = real(0), real(-0.5 / math.log(2)), real(-math.log2(2 * math.pi) / 2)

    def evaluate(z: Any) -> Any:
        size = farthest if abs(z) > farthest else abs(z)
        density = zero if abs(z) > farthest else exp2(level + curve * size * size)
        tail = density * _horner(series, knee / (knee + size) - middle)
        return one - tail if z > 0 else tail, density

    return evaluate
