"""The base of the input classes: frozen, and checked so that all faults are found in one pass."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from inspect import signature
from typing import Annotated, Any, ClassVar, Self, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StringConstraints,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from osmhedge.inputs.curves import as_term
from osmhedge.inputs.errors import InputError, choices, show
from osmhedge.inputs.limits import MAX_MAGNITUDE, MAX_MATURITY, MAX_NAME_LENGTH, MIN_MATURITY

Rule = Callable[..., Iterable[str]]
"""A check across fields, which its parameters name. It yields a message for each fault.

A rule runs whenever its own fields are valid, so a fault in another field does not hide what it finds.
"""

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


class Record(BaseModel):
    """Frozen plain data. Building one from bad values raises an InputError that names every fault."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)
    _rules: ClassVar[tuple[Rule, ...]] = ()
    _curves: ClassVar[tuple[str, ...]] = ()
    """The fields that may be term structures."""

    def __init__(self, /, **values: Any) -> None:
        if faults := self._fill(values)[1]:
            name = values.get("id", values.get("name"))
            subject = type(self).__name__ + ("" if name is None else f" {show(name)}")
            raise InputError(*(f"{subject}: {fault}" for fault in faults))

    @classmethod
    def examine(
        cls, values: Mapping[str, Any], unreadable: Collection[str] = ()
    ) -> tuple[dict[str, Any], list[str]]:
        """The valid fields and the faults of `values`. The caller reports the `unreadable` fields itself."""
        return object.__new__(cls)._fill(values, unreadable)

    def _fill(
        self, values: Mapping[str, Any], unreadable: Collection[str] = ()
    ) -> tuple[dict[str, Any], list[str]]:
        """Let pydantic validate `values` into this record, and then apply the rules to the valid fields."""
        fields = type(self).model_fields
        faults = [f"unknown key {show(key)}; {choices(key, fields)}" for key in values if key not in fields]
        given = {k: x for k, x in self._prepare(dict(values)).items() if k in fields and k not in unreadable}
        valid = {name: field.default for name, field in fields.items() if not field.is_required()}
        failed = set(unreadable)
        try:
            valid = dict(
                self.__pydantic_validator__.validate_python(given, self_instance=self, context=valid)
            )
        except ValidationError as error:
            for detail in error.errors():
                failed.add(name := str(next(iter(detail["loc"]), "")))
                if detail["type"] != "missing":
                    faults += _faults_in([detail]) or [f"{name or 'it'} is refused: {detail['msg']}"]
                elif name not in unreadable:
                    faults.append(f"{name} is missing; expected {self._expected(name)}")
        valid = {name: valid[name] for name in fields if name in valid and name not in failed}
        return valid, faults + apply(self._rules, valid)

    @field_validator("*", mode="wrap")
    @classmethod
    def _check_field(cls, value: Any, validate: Callable[[Any], Any], info: ValidationInfo) -> Any:
        """Check one field, and keep its value for the rules, which run even if another field is bad."""
        if (name := str(info.field_name)) in cls._curves:
            value = as_term(name, value, info.data.get("valuation_date"))
        value = cls._convert(name, value, validate)
        if info.context is not None:
            info.context[name] = value
        return value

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
    def _convert(cls, name: str, value: Any, validate: Any, /) -> Any:
        """The value in its field's type, by pydantic's `validate`, whose refusal becomes one sentence."""
        value, annotation = plain(value), cls.model_fields[name].annotation
        if isinstance(value, bool) and bool not in (annotation, *get_args(annotation)):
            raise InputError(cls._refusal(name, value, validate))  # pydantic would take True for 1.
        try:
            return validate(value)
        except ValidationError as error:
            raise InputError(*(_faults_in(error.errors()) or [cls._refusal(name, value, validate)])) from None

    @classmethod
    def _expected(cls, name: str) -> str:
        field = cls.model_fields[name]
        return field.description or f"a valid {getattr(field.annotation, '__name__', 'value')}"

    @classmethod
    def _refusal(cls, name: str, value: Any, validate: Callable[[Any], Any]) -> str:
        """The message for a field's bad value. For a curve, it names the first point at fault."""
        for pillar in value if name in cls._curves and isinstance(value, tuple) else ():
            try:
                validate((pillar,))
            except ValidationError:
                if isinstance(pillar, tuple) and len(pillar) == 2 and isinstance(pillar[0], float):
                    return f"at {pillar[0]:.4g} years, {cls._refusal(name, pillar[1], validate)}"
        return f"{name} is {show(value)}; expected {cls._expected(name)}"


def build_each(build: Callable[[Any], Any], entries: Iterable[Any]) -> tuple[Any, ...]:
    """What `build` makes of each entry. One InputError names the faults of them all."""
    records, faults = [], list[str]()
    for entry in entries:
        try:
            records.append(build(entry))
        except InputError as error:
            faults += error.faults
    if faults:
        raise InputError(*faults)
    return tuple(records)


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


@cache
def _needs(rule: Rule) -> tuple[str, ...]:
    return tuple(signature(rule).parameters)


def _faults_in(details: Iterable[Any]) -> list[str]:
    """The messages of the InputErrors that pydantic caught and lists among its errors."""
    causes = (detail.get("ctx", {}).get("error") for detail in details)
    return [fault for cause in causes if isinstance(cause, InputError) for fault in cause.faults]


@contextmanager
def _as_input_error(subject: str) -> Iterator[None]:
    try:
        yield
    except ValidationError as error:
        messages = [f"{subject}: {detail['msg']}" for detail in error.errors()]
        raise InputError(*(_faults_in(error.errors()) or messages)) from None
