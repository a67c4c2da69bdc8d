"""The type checker that jaxtyping calls. It checks shapes and dtypes; the other hints are mypy's."""

from typing import get_args

from beartype import beartype
from jaxtyping import AbstractArray


def has_shape(hint):
    return (isinstance(hint, type) and issubclass(hint, AbstractArray)) or any(map(has_shape, get_args(hint)))


def shapes_only(function):
    function.__annotations__ = {name: h for name, h in function.__annotations__.items() if has_shape(h)}
    return beartype(function) if function.__annotations__ else function
