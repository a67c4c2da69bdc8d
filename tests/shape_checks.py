"""Checks of tensors' shapes and dtypes against their jaxtyping hints. The other hints are mypy's.

A check costs more than most of the functions that it guards. So each test checks the first few calls from
every place that calls a function, and a sample of the later ones.
"""

import functools
import sys
from collections import Counter
from typing import get_args

import jaxtyping
from beartype import beartype

CALLS = Counter()
_FIRST, _THEN_ONE_IN = 3, 61
_jaxtyped = jaxtyping.jaxtyped


def install(packages):
    jaxtyping.jaxtyped = lambda typechecker: _checked  # The import hook puts this on every definition.
    jaxtyping.install_import_hook(packages, "shape_checks.shapes_only")


def has_shape(hint):
    is_array = isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray)
    return is_array or any(map(has_shape, get_args(hint)))


def shapes_only(function):
    function.__annotations__ = {name: h for name, h in function.__annotations__.items() if has_shape(h)}
    return beartype(function) if function.__annotations__ else function


def _checked(definition):
    if isinstance(definition, type):
        if "__dataclass_fields__" in vars(definition):
            definition.__init__ = _checked(definition.__init__)
        return definition
    if not any(map(has_shape, getattr(definition, "__annotations__", {}).values())):
        return definition
    checked = _jaxtyped(definition, typechecker=shapes_only)

    @functools.wraps(definition)
    def sampled(*arguments, **keywords):
        caller = sys._getframe(1)
        CALLS[place := (id(checked), id(caller.f_code), caller.f_lasti)] += 1
        is_due = CALLS[place] <= _FIRST or CALLS[place] % _THEN_ONE_IN == 0
        return (checked if is_due else definition)(*arguments, **keywords)

    return sampled
