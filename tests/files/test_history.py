from datetime import datetime

import pandas as pd
import pytest

from osmhedge.files.histories.history import Reading, read_history

WIDE = "date,AAA,7203\n2027-01-12,100.5,2500\n2027-01-13,101,\n2027-01-14,99,2510.5\n"
LONG = """\
2027-01-14,AAA,99
2027-01-14,7203,2510.5
2027-01-12,AAA,100.5
2027-01-12,7203,2500
2027-01-13,aaa,101
"""
HISTORY = pd.DataFrame(
    {"AAA": [100.5, 101, 99], "7203": [2500, None, 2510.5]},
    index=pd.date_range("2027-01-12", periods=3, name="date"),
)
SAVED = {
    "wide": WIDE,
    "long": f"Date,Ticker,Close\n{LONG}",
    "long with other headings": f"Tag,Aktie,Kurs\n{LONG}",
    "newest first": "Date,AAA,7203\n1/14/2027,99,2510.5\n1/13/2027,101,#N/A\n1/12/2027,100.5,2500",
    "german": "Kurse;\nDatum;AAA;7203\n12.01.2027;100,5;2.500\n13.01.2027;101;-\n14.01.2027;99;2.510,5",
    "no heading for dates": WIDE.replace("date", ""),
    "a dated title": f"As of,2027-01-14\n{WIDE}Source: the exchange",
    "stacked headers": WIDE.replace("date,AAA,7203", "Price,Close,Close\nTicker,AAA,7203\nDate,,"),
    "day numbers": WIDE.replace("2027-01-12", "46399").replace("2027-01-13", "46400"),
    "remarks": WIDE.replace("7203", "7203,Remarks").replace("2500", "2500,checked"),
    "a row twice": WIDE + WIDE.split()[1],
    "workbook": [
        ["Day", "AAA", 7203],
        [datetime(2027, 1, 12), 100.5, 2500],
        [datetime(2027, 1, 13), 101],
        [datetime(2027, 1, 14), 99, 2510.5],
    ],
}


@pytest.mark.parametrize("form", SAVED)
def test_a_history_however_it_was_saved(form, save):
    pd.testing.assert_frame_equal(
        read_history(save(SAVED[form])), HISTORY, check_index_type=False, check_freq=False
    )


def test_only_the_named_assets_are_read(save, refusal):
    path = save(WIDE.replace("AAA", "aaa").replace("2500", "bad"))
    assert read_history(path, ["AAA"])["AAA"].tolist() == [100.5, 101, 99]
    assert "no prices for 'BBB'" in refusal(read_history, path, ["BBB"])


def test_one_assets_bars_are_not_five_assets(save):
    path = save("Date,Open,High,Low,Close,Volume\n2027-01-12,1,4,1,3,1000", "XYZ.csv")
    assert read_history(path).to_dict("list") == {"XYZ": [3]}


def test_an_option_settles_the_order_of_dates(save, refusal):
    path = save("date,A\n01/02/2027,1\n01/03/2027,2")
    assert "no other date settles" in refusal(read_history, path)
    assert read_history(path, reading=Reading("dmy")).index.month.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE.replace("101", "0"), "row 3: the price of 'AAA' is '0'"),
        (WIDE.replace("01-13", "01-32"), "row 3: the date is '2027-01-32'"),
        (WIDE.replace("01-13", "01-12"), "one price a day"),
        (WIDE.replace("7203", "aaa"), "is repeated"),
        (WIDE.replace("2500", "2,500"), "Put quotes"),
        (WIDE.split("\n", 1)[1], "no header found"),
        ("date,AAA", "no prices"),
    ],
)
def test_a_bad_history(text, message, save, refusal):
    assert message in refusal(read_history, save(text))
