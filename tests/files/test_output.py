import csv

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from osmhedge.files.tables.output import read_output, write_table


def test_formulas_are_disarmed_and_ordinary_text_is_untouched(tmp_path):
    ids = ["007", "NA", "call-a", "<b>", "'tis", "=1+1", "-x", "@a", "+1", " =1"]
    write_table(pd.DataFrame({"id": ids, "price": -1.5}), tmp_path / "prices.csv")
    _, *rows = csv.reader((tmp_path / "prices.csv").read_text().splitlines())
    assert [row[0] for row in rows] == ids[:5] + [f"'{text}" for text in ids[5:]]
    assert {row[1] for row in rows} == {"-1.5"}


def test_types_survive(tmp_path):
    frame = pd.DataFrame({"id": ["7203", "1"], "n": [10, -1], "x": [1e-20, np.nan], "flag": [True, False]})
    write_table(frame, tmp_path / "table.csv")
    pd.testing.assert_frame_equal(read_output(tmp_path / "table.csv"), frame)


def test_dates_and_single_precision_are_written_briefly(tmp_path):
    write_table(
        pd.DataFrame({"date": pd.to_datetime(["2027-01-04"]), "x": np.float32(0.1)}), tmp_path / "t.csv"
    )
    assert (tmp_path / "t.csv").read_text() == "date,x\n2027-01-04,0.1\n"


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.lists(st.tuples(st.text("'=-+@ \t\r\n\",;a0é"), st.floats(allow_nan=False)), min_size=1))
def test_any_text_and_number_reads_back(save, rows):
    write_table(pd.DataFrame(rows, columns=["id", "value"]), path := save(""))
    assert list(read_output(path).itertuples(index=False, name=None)) == rows


def test_no_formula_begins_where_another_locale_splits_a_line(tmp_path):
    write_table(pd.DataFrame({"id": ["a;=1+1"], "price": 1.5}), tmp_path / "t.csv")
    assert '"a;=1+1"' in (tmp_path / "t.csv").read_text()


def test_an_empty_cell_is_empty_text_or_a_missing_number(tmp_path):
    frame = pd.DataFrame({"id": ["NA", "007"], "other": "", "warning": ["", "null"], "x": np.nan})
    write_table(frame, tmp_path / "t.csv")
    pd.testing.assert_frame_equal(read_output(tmp_path / "t.csv"), frame)
