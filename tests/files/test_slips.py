"""Books that are valid as written, and mean something else. Each is read as meant, or refused."""

import math
from datetime import date, timedelta
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import TINY, today, train

import osmhedge
from osmhedge import Asset, BarrierOption, Book, InputError, Market, Note, Trade
from osmhedge.files.books.book import read_book
from osmhedge.files.notation.symbols import listed_option
from osmhedge.inputs.checks import check_book

TODAY = date(2027, 1, 4)
ASSETS = {"AAA": (100, 0.25), "BBB": (25, 0.35), "LOW": (4.2, 0.35), "SPX": (5000, 0.18)}
MARKET = Market(
    valuation_date=TODAY,
    rate=0.04,
    assets=[Asset(name=name, spot=spot, vol=vol) for name, (spot, vol) in ASSETS.items()],
    correlation=0.4,
)
PUT = {"payoff": "vanilla", "type": "put", "underlyings": "AAA", "strike": "100%", "maturity": "6M"}
KNOCK_IN = PUT | {"barrier": "80%", "barrier_type": "down-in", "monitoring": "continuous"}
NOTE = {"payoff": "note", "underlyings": "AAA", "initial": "100", "maturity": "1Y", "observations": "4"}
BOND = NOTE | {"coupon": "2%"}
PHOENIX = BOND | {"coupon_barrier": "70%", "autocall": "100%", "barrier": "60%", "monitoring": "maturity"}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def text(row):
    row = {"id": "x", **row, "quantity": "1"}
    return f"{','.join(row)}\n{','.join(row.values())}\n"


@pytest.fixture(scope="module")
def read(save):
    return lambda row, market=MARKET, **options: read_book(save(text(row)), market, **options).trades[0]


def days(times):
    return [round(365 * time, 6) for time in times]


@cache
def price(trade, market=MARKET):
    return float(today(train(trade, market, 4, TINY)).price[0, 0])


@pytest.mark.parametrize(
    ("row", "remedy"),
    [
        (KNOCK_IN | {"barrier": "0.8"}, "write 80%"),
        (KNOCK_IN | {"underlyings": "SPX", "barrier": "130", "barrier_type": "up-out"}, "write 130%"),
        (PUT | {"underlyings": "SPX", "strike": "95"}, "write 95%"),
        (PUT | {"payoff": "min", "underlyings": "AAA|BBB", "strike": "1"}, "write 100%"),
        (KNOCK_IN | {"payoff": "arithmetic", "underlyings": "AAA|BBB", "strike": "62.5"}, "or all in %"),
        (PHOENIX | {"underlyings": "LOW", "initial": "4.2", "barrier": "2.52"}, "a share such as 70%"),
        (PHOENIX | {"underlyings": "LOW", "initial": "4.2", "autocall": "4.2"}, "a share such as 70%"),
        (NOTE | {"observations": "12", "coupon": "0.75"}, "with its % sign"),
        (NOTE | {"observations": "12", "coupon": "8%"}, "the amount for one period"),
        (PUT | {"maturity": "90"}, "such as 90D"),
        (PHOENIX | {"underlyings": "AAA|BBB", "initial": "100|25", "basket": "equal weight"}, "basket"),
        (BOND | {"status": "autocalled"}, "Delete such rows"),
        (KNOCK_IN | {"monitoring": "1M"}, "may be a period or one date"),
    ],
)
def test_a_slip_is_refused_with_how_to_write_it(row, remedy, read):
    with pytest.raises(InputError, match=remedy):
        read(row)


def test_an_unusual_trade_is_priced_when_the_user_insists(read):
    assert read(KNOCK_IN | {"barrier": "0.8", "as_written": "yes"}).barrier == 0.8


def test_a_listed_strike_far_from_the_spot_is_a_price(save):
    (trade,) = read_book(save("symbol,quantity\nSPX270617P100,1\n"), MARKET).trades
    assert trade.strike == 100
    check_book(Book([trade]), MARKET)


def test_a_listed_options_far_strike_hides_no_other_slip(save):
    market = Market(
        valuation_date=TODAY, rate=0.04, assets=[Asset(name="SPX", spot=5000, vol=0.2, dividend=0.24)]
    )
    with pytest.raises(InputError, match="a yield of 24%") as caught:
        read_book(save("symbol,quantity\nSPX270617P100,1\n"), market)
    assert len(caught.value.faults) == 1


def test_exercise_dates_may_be_separated_by_semicolons(read):
    assert read(PUT | {"exercise": "1M; 3M"}) == read(PUT | {"exercise": "1M|3M"})


def test_a_barrier_on_a_row_whose_payoff_is_unclear_is_refused(read):
    with pytest.raises(InputError, match="payoff is '#N/A'"):
        read(KNOCK_IN | {"payoff": "#N/A"})


@pytest.mark.parametrize(
    "trade",
    [
        BarrierOption(id="x", payoff="vanilla", type="put", underlyings="AAA", strike=100, maturity=1,
                      barrier=0.8, barrier_type="down-in", monitoring="continuous"),
        Note(id="x", underlyings="AAA", initial=[100], maturity=1, observations=12, coupon=0.75),
        Trade(id="x", payoff="vanilla", type="put", underlyings="SPX", strike=0.9, maturity=1),
    ],
)  # fmt: skip
def test_a_book_from_python_gets_the_same_review(trade):
    with pytest.raises(InputError, match="as_written"):
        osmhedge.train([trade], MARKET)
    check_book(Book([trade.model_copy(update={"as_written": True})]), MARKET)


@seeded
@given(
    st.floats(-2, 11), st.floats(0.1, 0.8), st.floats(0.55, 1.6), st.floats(0.55, 0.98), st.floats(0.05, 5)
)
def test_ordinary_levels_pass_at_any_spot(log_spot, vol, strike, barrier, maturity):
    spot = math.exp(log_spot)
    market = Market(rate=0.04, assets=[Asset(name="A", spot=spot, vol=vol)])
    terms = {"payoff": "vanilla", "type": "put", "barrier_type": "down-in", "monitoring": "daily"}
    book = Book(
        [BarrierOption(id="x", strike=strike * spot, barrier=barrier * spot, maturity=maturity, **terms)]
    )
    assert check_book(book, market) == book


def test_a_trade_on_assets_whose_correlation_nobody_gave_is_refused(read):
    market = Market(rate=0.04, valuation_date=TODAY, assets=MARKET.assets)
    assert read(PUT, market).strike == 100
    with pytest.raises(InputError, match="correlation of 'AAA', 'BBB'"):
        read(PUT | {"payoff": "min", "underlyings": "AAA|BBB"}, market)


@pytest.mark.parametrize("error", ["#N/A", "#REF!", "#VALUE!", "#NV", "#DIV/0!", "#N/A N/A", "Err:502"])
@pytest.mark.parametrize("column", ["coupon", "barrier", "autocall", "coupon_barrier", "exercise"])
def test_a_spreadsheets_error_is_no_empty_cell(column, error, read):
    with pytest.raises(InputError, match=column):
        read((PUT if column == "exercise" else PHOENIX) | {column: error})


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *[(x, "70%") for x in ("Downside Threshold", "Buffer", "Call Level", "Step down", "Maximum Return")],
        *[(x, "70%") for x in ("Sicherheitslevel", "Seuil de protection", "ノックイン", "Барьер")],
        ("Non-call", "2"),
        ("Touched", "yes"),
        ("Berührt", "ja"),
        ("Lock-out end", "2027-07-04"),
    ],
)
def test_an_unknown_column_that_could_hold_a_term_is_refused(heading, cell, read):
    with pytest.raises(InputError, match=heading):
        read(BOND | {heading: cell})


def test_labels_pass(read):
    labels = {"Trader": "J Doe", "ISIN": "XS1234567890", "Comment": "70% of the way", "Kommentar": "neu"}
    assert read(BOND | labels | {"Status": "Live", "Market Value": "101.2"}) == read(BOND)


def test_a_rebate_in_percent_is_a_share_of_the_fixing(read):
    row = KNOCK_IN | {"underlyings": "SPX", "barrier_type": "down-out", "rebate": "2%"}
    assert read(row).rebate == 100


def test_monitoring_each_day_is_daily(read):
    assert read(KNOCK_IN | {"monitoring": "1D"}).monitoring == "daily"


@pytest.mark.parametrize("schedule", ["4", "quarterly", "Quarterly", "3M", "3M|6M|9M|1Y"])
def test_equal_periods_run_on_calendar_months_so_tomorrows_coupon_counts(schedule, read):
    note = read(BOND | {"trade_date": "2026-07-05", "maturity": "2027-07-05", "observations": schedule})
    assert days(note.observations) == [-91, 1, 91, 182]
    bond = sum(cash * math.exp(-0.04 * day / 365) for cash, day in ((2, 1), (2, 91), (102, 182)))
    assert price(note) == pytest.approx(bond, abs=0.005)


def test_an_observation_that_falls_today_is_told_whether_listed_or_counted(read):
    row, told = BOND | {"trade_date": "2026-10-04", "maturity": "2027-10-04"}, []
    for schedule in ("4", "2027-01-04|2027-04-04|2027-07-04|2027-10-04"):
        told.append([])
        assert days(read(row | {"observations": schedule}, notify=told[-1].append).observations)[0] == 0
    assert told[0] == told[1]
    assert any("today" in notice for notice in told[0])


def test_a_tenor_in_months_ends_before_a_dividend_of_the_next_day(read):
    asset = Asset(name="AAA", spot=80, vol=0.22, discrete_dividends=[{"ex_date": 6 / 365, "amount": 1.1}])
    market = Market(valuation_date="2027-03-10", rate=0.04, assets=[asset])
    call = read(PUT | {"type": "call", "strike": "80", "trade_date": "2027-01-15", "maturity": "2M"}, market)
    assert days([call.maturity]) == [5]
    assert price(call, market) == pytest.approx(0.844, abs=0.002)


@seeded
@given(
    st.dates(date(2026, 1, 10), TODAY), st.sampled_from([("monthly", 1), ("semiannual", 6), ("annual", 12)])
)
def test_a_schedule_keeps_its_day_of_the_month(read, start, period):
    word, months = period
    note = read(NOTE | {"coupon": "0.5%", "trade_date": str(start), "maturity": "2Y", "observations": word})
    found = [TODAY + timedelta(day) for day in days(note.observations)]
    assert [12 * (x.year - start.year) + x.month - start.month for x in found] == [*range(months, 25, months)]
    assert all(x.day == start.day or (x.day < start.day and (x + timedelta(1)).day == 1) for x in found)


def test_a_coupon_that_is_fixed_and_not_yet_paid_is_in_the_price(read):
    row = BOND | {"trade_date": "2026-10-02", "maturity": "2027-04-02", "observations": "2", "pay_lag": "5D"}
    bond = 2 * math.exp(-0.04 * 3 / 365) + 102 * math.exp(-0.04 * 93 / 365)
    assert price(read(row)) == pytest.approx(bond, abs=0.005)
    with pytest.raises(InputError, match="coupon_due is missing"):
        read(row | {"coupon_barrier": "70%"})
    paid, missed = (price(read(row | {"coupon_barrier": "70%", "coupon_due": x})) for x in ("2%", "0"))
    assert paid - missed == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("root", ["MXEA", "RUI", "SPXPM"])
def test_index_options_are_european(root):
    assert listed_option(f"{root}270617C100").exercise == "european"
