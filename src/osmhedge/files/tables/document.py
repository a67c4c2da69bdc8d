"""YAML as mappings, lists and text. No value changes type, so NO and 007 stay names."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from osmhedge.files.tables.text import decode, read_bytes
from osmhedge.files.tables.values import is_error, tidy
from osmhedge.inputs.errors import InputError, Notify, show
from osmhedge.inputs.limits import MAX_YAML_ALIASES, MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TAGS = re.compile(r"!|tag:yaml\.org,2002:(str|int|float|bool|null|timestamp|map|seq)")


def read_document(path: Path, notify: Notify) -> tuple[Any, list[str]]:
    """The file's one document, or None if it is empty, and the faults of its repeated keys."""
    text = decode(read_bytes(path, MAX_YAML_BYTES), path, notify)
    # Pasted text brings no-break spaces, which YAML does not count as spaces.
    text = text.replace("\xa0", " ")
    for number, line in enumerate(text.split("\n"), 1):
        key, colon, value = line.partition(": ")
        # YAML would take it for a comment, and the key would have its default.
        if colon and "#" not in key and is_error(value.strip()):
            raise InputError(
                f"{path}, line {number}: {key.strip()} is {value.strip()}, a spreadsheet's error"
            )
    try:
        builder = _Builder(path, yaml.parse(text, _LOADER))
        documents = [document for document in builder.documents() if document != ""]
    except yaml.YAMLError as error:
        raise InputError(_syntax_fault(error, text, path)) from None
    if len(documents) > 1:
        raise InputError(f"{path}: there are {len(documents)} documents, separated by ---; expected one")
    return (documents[0] if documents else None), builder.faults


def _syntax_fault(error: yaml.YAMLError, text: str, path: Path) -> str:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return f"{path}: not valid YAML: {str(error).splitlines()[0]}"
    line = "".join(text.split("\n")[mark.line : mark.line + 1])
    hint = ". Indent with spaces, not tabs" if "\t" in line else ""
    return (
        f"{path}, line {mark.line + 1}: not valid YAML at {show(line)}: {getattr(error, 'problem', '')}{hint}"
    )


class _Builder:
    """Builds values from the parser's events, so that a limit stops the parse when it is passed."""

    def __init__(self, path: Path, events: Iterator[Any]) -> None:
        self.path, self.events = path, events
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = self.aliases = 0
        self.faults: list[str] = []

    def documents(self) -> Iterator[Any]:
        return (self._value(event, 1) for event in self.events if isinstance(event, yaml.NodeEvent))

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if depth > MAX_YAML_DEPTH:
            raise self._refusal(event, f"the nesting is deeper than the limit of {MAX_YAML_DEPTH}")
        if event.tag and not _TAGS.fullmatch(event.tag):
            raise self._refusal(event, f"the tag {show(event.tag)} is not supported; expected plain values")
        before = self.values
        self._count(event, 1)
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = tidy(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(child, depth + 1) for child in self._children()]
        else:
            value = self._mapping(depth)
        if event.anchor:
            self.anchors[event.anchor] = value, self.values - before
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self._children():
            key, value = self._value(event, depth + 1), self._value(next(self.events), depth + 1)
            sources = value if isinstance(value, list) else [value]
            if not isinstance(key, str):
                raise self._refusal(event, "a key is a list or a mapping; expected a word")
            if key == "<<" and all(isinstance(source, dict) for source in sources):
                merged |= {name: item for source in reversed(sources) for name, item in source.items()}
            elif key in entries:
                self.faults += self._refusal(
                    event, f"the key {show(key)} is repeated; expected it once"
                ).faults
            else:
                entries[key] = value
        return merged | entries

    def _alias(self, event: Any) -> Any:
        self.aliases += 1
        if self.aliases > MAX_YAML_ALIASES:
            raise self._refusal(event, f"there are more aliases than the limit of {MAX_YAML_ALIASES:,}")
        if event.anchor not in self.anchors:
            raise self._refusal(event, f"the alias *{event.anchor} has no complete anchor before it")
        value, size = self.anchors[event.anchor]
        self._count(event, size)
        return value

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self.events), yaml.CollectionEndEvent):
            yield event

    def _count(self, event: Any, values: int) -> None:
        self.values += values
        if self.values > MAX_YAML_VALUES:
            raise self._refusal(event, f"with aliases expanded, over the limit of {MAX_YAML_VALUES:,} values")

    def _refusal(self, event: Any, message: str) -> InputError:
        return InputError(f"{self.path}, line {event.start_mark.line + 1}: {message}")
