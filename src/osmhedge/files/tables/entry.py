"""One row of a table while it is read. Books, holdings, instruments and option quotes all use it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from osmhedge.files.tables.table import Row, Table
from osmhedge.files.tables.values import Unreadable

Values = dict[str, Any]
Parsers = Mapping[str, Callable[[str], Any]]


class Entry:
    """What a row has said so far. `name` stands beside the row's number in its faults."""

    def __init__(self, table: Table, row: Row, name: str = "") -> None:
        self.table, self.row, self.name = table, row, name
        self.values: Values = {}
        self.unreadable: set[str] = set()
        """The fields that have a fault already, and so must not be reported as missing too."""
        self._faults_before = len(table.faults)

    @property
    def is_faulty(self) -> bool:
        """Whether the table has gained a fault since this row was begun."""
        return len(self.table.faults) > self._faults_before

    def fault(self, message: str, *unreadable: str) -> None:
        self.table.fault(message, self.row, self.name)
        self.unreadable.update(unreadable)

    @contextmanager
    def noting_faults(self, *unreadable: str) -> Iterator[None]:
        """An Unreadable that ends the block becomes a fault of this row, and of the fields named."""
        try:
            yield
        except Unreadable as error:
            self.fault(str(error), *unreadable)

    def read(self, field: str, parse: Callable[[str], Any], text: str, label: str = "") -> Any:
        """The value of a cell, or None with a fault that calls the cell `label`, by default `field`."""
        faults = len(self.table.faults)
        value = self.table.read(parse, text, label or field, self.row, self.name)
        if len(self.table.faults) > faults:
            self.unreadable.add(field)
        return value

    def read_fields(self, columns: Mapping[str, int], parsers: Parsers) -> None:
        """Add each field's value, unless its cell is empty or its parser gives None."""
        for field, parse in parsers.items():
            text = self.row.at(columns.get(field))
            if text and (value := self.read(field, parse, text)) is not None:
                self.values[field] = value
