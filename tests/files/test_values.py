from datetime import date, timedelta

import pytest

from osmhedge.files.notation.times import Dates, parse_time, parse_window
from osmhedge.files.tables.values import Numbers, Unreadable, parse_rate
from osmhedge.inputs.errors import InputError

TODAY = date(2027, 1, 4)


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "1,234.5": 1234.5, "1.234,5": 1234.5, "1 234,5": 1234.5, "1'234.5": 1234.5, "1\u202f000": 1000,
        "1,000,000": 1e6, "1.000.000": 1e6, "12,34,567": 1234567, "(1,000.0)": -1000, "−5": -5, "5-": -5,
        "+5": 5, "$1,200.50": 1200.5, "-$3": -3, "($3)": -3, "12,5 €": 12.5, "1e-3": 0.001, "1,5E+03": 1500,
        ".5": 0.5, "0,125": 0.125, "1234,567": 1234.567, "１２．５": 12.5, "7.3 %": 0.073, "(2%)": -0.02,
    }.items(),
)  # fmt: skip
def test_numbers_that_need_no_context(text, value):
    assert Numbers(usual_mark=None).read(text, percent=True) == value


@pytest.mark.parametrize(
    "text", ["", "nan", "inf", "1e999", "1,2,3", "1 2", "--1", "(-1)", "10k", "1²", "5%"]
)
def test_what_is_not_a_number(text):
    with pytest.raises(Unreadable):
        Numbers().read(text)


def test_other_numbers_settle_a_separator():
    assert Numbers(["0,5"], None).read("1,000") == 1
    assert Numbers(["0,5"], None).read("1.000") == 1000
    assert Numbers(["0.5"], None).read("1,000") == 1000
    for samples in (["7"], ["0,5", "0.5"]):
        with pytest.raises(Unreadable, match="may be 1 or 1000"):
            Numbers(samples, None).read("1,000")


def test_a_rate_is_a_fraction_or_has_a_percent_sign():
    assert parse_rate("4%") == parse_rate(0.04) == 0.04
    with pytest.raises(InputError, match="4% or 400%"):
        parse_rate("4")


@pytest.mark.parametrize(
    "text",
    ["2027-03-24", "2027/3/24", "20270324", "24.03.2027", "24/03/2027", "3/24/2027", "3/24/27", "24-Mar-27",
     "24 March 2027", "Mar 24, 2027", "Wednesday, March 24th, 2027", "24MAR2027", "2027-03-24 00:00:00",
     "2027-03-24T16:00:00-05:00", "3/24/2027 4:00 PM", "46470"],
)  # fmt: skip
def test_spellings_of_a_date(text):
    assert parse_time(text, TODAY) == 79 / 365


@pytest.mark.parametrize(
    ("text", "years"),
    [("0.75", 0.75), (2, 2), ("6M", 0.5), ("1y6m", 1.5), ("18 months", 1.5), ("2W", 14 / 365), ("73d", 0.2)],
)
def test_years_and_tenors(text, years):
    assert parse_time(text, None) == years


def test_the_order_of_day_and_month_is_never_guessed():
    assert Dates(["13/01/2027"]).read("03/04/2027") == date(2027, 4, 3)
    assert Dates(["01/13/2027"]).read("03/04/2027") == date(2027, 3, 4)
    assert Dates(order="mdy").read("03/04/2027") == date(2027, 3, 4)
    assert Dates().read("04/04/2027") == date(2027, 4, 4)
    for samples in (["2027-01-13"], ["13/01/2027", "01/13/2027"]):
        with pytest.raises(Unreadable, match="04 March 2027 or 03 April 2027"):
            Dates(samples).read("03/04/2027")


@pytest.mark.parametrize(("text", "cause"), [("2027-02-30", "exists"), ("2027-06-01", "valuation_date")])
def test_times_that_cannot_be_read(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_time(text, None)


def test_windows():
    days = [TODAY - timedelta(n) for n in range(500)]
    assert [parse_window(text, days) for text in ("250", "1Y", "2027-01-01")] == [250, 365, 3]
    with pytest.raises(InputError, match="starts before"):
        parse_window("2028-01-01", days)
