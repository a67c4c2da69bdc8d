"""Whether a statement's options are counted in contracts, where it has no multiplier but shows amounts."""

from statistics import median

from osmhedge.files.notation.symbols import CONTRACT_SIZE
from osmhedge.files.tables.columns import Columns
from osmhedge.files.tables.table import Row, Table
from osmhedge.files.tables.values import Numbers, is_number

_FIGURES = Columns(
    market_value="mkt_value position_value current_value net_liq",
    cost="cost_basis total_cost",
    mark="mid market_price mark_price last_price last bid price",
    trade_price="average_price avg_price open_price purchase_price",
)
_RATIOS = (("market_value", "mark"), ("cost", "trade_price"), ("cost", "mark"))
"""An amount over the quantity times a price is the contract's size. The last is only near it."""
_IN_UNITS, _IN_CONTRACTS = 5.0, (0.3 * CONTRACT_SIZE, 3 * CONTRACT_SIZE)


def shown_size(table: Table, options: list[tuple[Row, str]]) -> float | None:
    """The size that the options' rows show, given their quantities: 1 if none, and None if unclear."""
    columns = _FIGURES.locate(table.header)
    for names in (names for names in _RATIOS if set(names) <= columns.keys()):
        rows = [(quantity, *(row.at(columns[name]) for name in names)) for row, quantity in options]
        rows = [cells for cells in rows if all(is_number(cell) and "%" not in cell for cell in cells)]
        numbers = Numbers(cell for cells in rows for cell in cells)
        values = [[abs(numbers.read(cell)) for cell in cells] for cells in rows] if numbers.mark else []
        if ratios := [amount / (count * price) for count, amount, price in values if count * amount * price]:
            if (ratio := median(ratios)) < _IN_UNITS:
                return 1.0
            return CONTRACT_SIZE if _IN_CONTRACTS[0] < ratio < _IN_CONTRACTS[1] else None
    return 1.0
