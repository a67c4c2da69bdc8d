"""What a workbook shows is what is read."""

import re
import zipfile

import openpyxl
import pytest

from osmhedge.files.books.book import read_book
from osmhedge.files.histories.history import read_history

HEADER = ["id", "type", "underlying", "strike", "expiry", "exercise", "quantity"]


@pytest.fixture
def sheet():
    sheet = openpyxl.Workbook().active
    for row in (
        HEADER,
        ["a", "put", "ASH", 105, "1Y", "american", -5],
        ["b", "put", "ASH", 40, "1Y", None, 7],
    ):
        sheet.append(row)
    return sheet


@pytest.fixture
def saved(sheet, tmp_path):
    def saved(cached=None, calculation=None):
        """With the value that is kept for each formula, and the attributes that say how to calculate."""
        sheet.parent.save(tmp_path / "draft.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "draft.xlsx") as old,
            zipfile.ZipFile(tmp_path / "book.xlsx", "w") as new,
        ):
            for name in old.namelist():
                text = old.read(name).decode()
                if cached is not None:
                    text = re.sub(r"</f><v ?/>|</f><v></v>", f"</f><v>{cached}</v>", text)
                    text = re.sub(r"<calcPr [^>]*>", f"<calcPr {calculation}/>", text)
                new.writestr(name, text)
        return tmp_path / "book.xlsx"

    return saved


def test_a_formula_that_was_never_calculated(sheet, saved, trees, refusal):
    sheet["G2"] = "=-6*100"
    message = refusal(read_book, saved(0, 'fullCalcOnLoad="1"'), trees)
    assert "row 2 ('a'): quantity is '=-6*100'; this formula was not calculated" in message
    for cached in (0, -600):
        assert read_book(saved(cached, 'calcId="191029"'), trees).trades[0].quantity == cached


@pytest.mark.parametrize("cell", ["A1", "A2", "B2", "C2", "F2"])
def test_no_column_takes_a_formula_for_text(cell, sheet, saved, trees, refusal):
    sheet[cell] = "=Z9"
    assert "not calculated" in refusal(read_book, saved(), trees)


def test_prices_that_were_never_calculated(save, refusal):
    path = save([["date", "A", "B"], ["2027-01-04", 1, "=B2"], ["2027-01-05", 2, "=B3"]])
    assert "not calculated" in refusal(read_history, path)


def test_values_that_may_be_stale_get_a_notice(sheet, saved, trees):
    sheet["G2"], notices = "=-6*100", []
    read_book(saved(-600, 'calcMode="manual"'), trees, notify=notices.append)
    assert "may be stale" in notices[0]


def test_a_merged_cell_counts_in_each_row(sheet, saved, trees):
    sheet.merge_cells("F2:F3")
    assert [trade.exercise for trade in read_book(saved(), trees).trades] == ["american"] * 2


def test_a_trade_that_is_two_rows_high_is_one_trade(sheet, saved, trees):
    for column in "ABCDEFG":
        sheet.merge_cells(f"{column}3:{column}4")
    assert len(read_book(saved(), trees).trades) == 2


def test_hidden_rows_get_a_notice(sheet, saved, trees):
    sheet.row_dimensions[3].hidden, notices = True, []
    assert len(read_book(saved(), trees, notify=notices.append).trades) == 2
    assert "hidden rows are read like the others: 3." in notices[0]


@pytest.mark.parametrize(
    ("value", "layout", "strike"),
    [
        (105, "0.00_%", 105),
        (105, '_(* #,##0.00_);_(* (#,##0.00);_(* "-"??_%', 105),
        (105, "[Blue]0.0*%;0%", 105),
        (105, '0" per %"', 105),
        (1.05, "0%_)", 42),
        (105, '0"%"', 42),
    ],
)
def test_a_number_is_a_percentage_only_if_it_is_shown_as_one(value, layout, strike, sheet, saved, trees):
    sheet["D2"] = value
    sheet["D2"].number_format = layout
    assert read_book(saved(), trees).trades[0].strike == strike
