"""The base of the input classes: frozen, and checked so that all faults are found in one pass."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from inspect import signature
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from osmhedge.inputs.curves import as_term
from osmhedge.inputs.errors import InputError, choices, show
from osmhedge.inputs.limits import MAX_MAGNITUDE, MAX_MATURITY, MAX_NAME_LENGTH, MIN_MATURITY

Rule = Callable[..., Iterable[str]]
"""Yields the faults among the fields that its parameters name. It runs if each of those is valid alone."""

# A field's description completes "expected ..." in the message that refuses it.
Number = Annotated[
    float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE, description=f"a number within ±{MAX_MAGNITUDE:g}")
]
Positive = Annotated[
    float, Field(gt=0, le=MAX_MAGNITUDE, description=f"a number above 0, up to {MAX_MAGNITUDE:g}")
]
Maturity = Annotated[
    float,
    Field(
        ge=MIN_MATURITY,
        le=MAX_MATURITY,
        description=f"a time after today, from {MIN_MATURITY:g} to {MAX_MATURITY:g} years",
    ),
]
Name = Annotated[
    str,
    StringConstraints(
        strip_whitespace=True, min_length=1, max_length=MAX_NAME_LENGTH, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$"
    ),
    Field(description=f"one line of text, of 1 to {MAX_NAME_LENGTH} characters"),
]

_CONFIG = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True)


class Record(BaseModel):
    """Plain data that raises InputError when built from bad values."""

    model_config = ConfigDict(frozen=True, extra="forbid", **_CONFIG)
    _rules: ClassVar[tuple[Rule, ...]] = ()
    _curves: ClassVar[tuple[str, ...]] = ()
    """The fields that may be term structures."""

    def __init__(self, /, **values: Any) -> None:
        valid, faults = self.examine(values)
        if faults:
            name = values.get("id", values.get("name"))
            subject = type(self).__name__ + ("" if name is None else f" {show(name)}")
            raise InputError(*(f"{subject}: {fault}" for fault in faults))
        super().__init__(**valid)

    @classmethod
    def examine(
        cls, values: Mapping[str, Any], unreadable: Collection[str] = ()
    ) -> tuple[dict[str, Any], list[str]]:
        """The fields that are valid alone, and all faults. The caller reports the `unreadable` fields."""
        fields = cls.model_fields
        faults = [f"unknown key {show(key)}; {choices(key, fields)}" for key in values if key not in fields]
        values = cls._prepare(dict(values))
        valid: dict[str, Any] = {}
        for name, field in fields.items():
            if name in unreadable:
                continue
            try:
                valid[name] = cls._convert(name, values[name], valid) if name in values else field.default
                if name not in values and field.is_required():
                    raise InputError(f"{name} is missing; expected {_expected(field)}")
            except InputError as error:
                valid.pop(name, None)
                faults += error.faults
        return valid, faults + apply(cls._rules, valid)

    @classmethod
    def model_validate(cls, *args: Any, **options: Any) -> Self:
        with _as_input_error(cls.__name__):
            return super().model_validate(*args, **options)

    @classmethod
    def model_validate_json(cls, *args: Any, **options: Any) -> Self:
        with _as_input_error(cls.__name__):
            return super().model_validate_json(*args, **options)

    @classmethod
    def _prepare(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Turn the shorthands that this class accepts into its fields' types."""
        return values

    @classmethod
    def _convert(cls, name: str, value: Any, earlier: Mapping[str, Any]) -> Any:
        """One field's value in its type, given the valid fields before it."""
        field = cls.model_fields[name]
        value = plain(as_term(name, value) if name in cls._curves else value)
        try:
            if isinstance(value, bool) and bool not in (field.annotation, *get_args(field.annotation)):
                raise InputError(_refusal(cls, name, value))
            return _adapter(cls, name).validate_python(value)
        except ValidationError as error:
            raise InputError(*(_inner_faults(error) or [_refusal(cls, name, value)])) from None


def apply(rules: Iterable[Rule], fields: Mapping[str, Any]) -> list[str]:
    """The faults that `rules` find. Rules that need a field which is not there are left out."""
    ready = (rule for rule in rules if all(name in fields for name in _needs(rule)))
    return [fault for rule in ready for fault in rule(*(fields[name] for name in _needs(rule)))]


def plain(value: Any, depth: int = 2) -> Any:
    """Arrays, tensors and other sequences as tuples, and their scalars as Python's."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if depth and isinstance(value, Sequence | Iterator) and not isinstance(value, str | bytes):
        return tuple(item if type(item) is float else plain(item, depth - 1) for item in value)
    return value


def _refusal(record: type[Record], name: str, value: Any) -> str:
    """Of a curve, it names the first point at fault."""
    for pillar in value if name in record._curves and isinstance(value, tuple) else ():
        try:
            _adapter(record, name).validate_python((pillar,))
        except ValidationError:
            if isinstance(pillar, tuple) and len(pillar) == 2 and isinstance(pillar[0], float):
                return f"at {pillar[0]:.4g} years, {_refusal(record, name, pillar[1])}"
    return f"{name} is {show(value)}; expected {_expected(record.model_fields[name])}"


def _expected(field: FieldInfo) -> str:
    return field.description or f"a valid {getattr(field.annotation, '__name__', 'value')}"


@cache
def _needs(rule: Rule) -> tuple[str, ...]:
    return tuple(signature(rule).parameters)


@cache
def _adapter(record: type[Record], name: str) -> TypeAdapter[Any]:
    field = record.model_fields[name]
    return TypeAdapter(field.rebuild_annotation(), config=_CONFIG)


def _inner_faults(error: ValidationError) -> list[str]:
    """The faults of the records that pydantic built on the way."""
    causes = (detail.get("ctx", {}).get("error") for detail in error.errors())
    return [fault for cause in causes if isinstance(cause, InputError) for fault in cause.faults]


@contextmanager
def _as_input_error(subject: str) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        own = [f"{subject}: {detail['msg']}" for detail in error.errors()]
        raise InputError(*(_inner_faults(error) or own)) from None
