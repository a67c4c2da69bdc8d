"""Books and holdings as brokers and desks write them."""

from datetime import date, timedelta

import pytest

from osmhedge.files.books.book import read_book
from osmhedge.files.books.book_writer import write_book
from osmhedge.files.books.holdings import read_holdings
from osmhedge.files.books.instruments import read_instruments
from osmhedge.files.notation.symbols import listed_option
from osmhedge.inputs.errors import InputError
from osmhedge.workflow.plan import prepare
from osmhedge.workflow.summary import book_summary

JUNE = 164 / 365
LISTED = {"payoff": "vanilla", "type": "call", "underlyings": ("OAK",), "strike": 105, "maturity": JUNE}
SOLD_CALLS = {**LISTED, "exercise": "american", "quantity": -300}
SHARES = {"payoff": "stock", "underlyings": ("OAK",), "quantity": 500}
PUT = {"id": "a", "payoff": "vanilla", "type": "put", "underlying": "OAK", "strike": "90", "expiry": "1Y"}


def row(**changes):
    cells = {key: value for key, value in (PUT | changes).items() if value is not None}
    return f"{','.join(cells)}\n{','.join(cells.values())}\n"


def assert_trades(book, *expected):
    assert len(book.trades) == len(expected)
    for trade, terms in zip(book.trades, expected, strict=True):
        assert {key: getattr(trade, key) for key in terms} == terms


def later(market, days):
    return market.model_copy(update={"valuation_date": market.valuation_date + timedelta(days)})


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("side", [{"quantity": -500, "type": "call"}, {"quantity": 200, "type": "put"}]),
        ("position_longshort", [{"quantity": -500}]),
        ("multiplier", [{"quantity": -500}]),
        ("notional", [{"quantity": 10_000}]),
        ("style", [{"exercise": "american"}]),
        ("basket_column", [{"underlyings": ("OAK", "ASH")}]),
        ("plain_vanillas", [{**LISTED, "maturity": 165 / 365, "exercise": "european", "quantity": 2}]),
        ("ib_flex", [SOLD_CALLS]),
        ("occ", [SOLD_CALLS, SHARES]),
        ("stock_row", [{"quantity": -500}, {**SHARES, "quantity": 250, "maturity": 1}]),
        ("strike_percent", [{"strike": 100, "initial": (100, 250)}]),
        (
            "worstof_word",
            [{"payoff": "min", "exercise": "european"}, {"payoff": "arithmetic", "exercise": "american"}],
        ),
    ],
)
def test_an_exported_book(name, expected, exports, trees):
    assert_trades(read_book(exports / f"book_{name}.csv", trees), *expected)


@pytest.mark.parametrize(
    ("name", "columns", "cause"),
    [
        ("barrier", "barrier,barrier_type", "monitoring is missing"),
        ("currency", "currency", r"'currency'.*book.ignore_columns=\[currency\]"),
    ],
)
def test_a_column_is_refused_by_cause_until_it_is_ignored_on_purpose(name, columns, cause, exports):
    files, notices = (exports / f"book_{name}.csv", exports / "market.yaml"), []
    with pytest.raises(InputError, match=cause):
        prepare([], *files)
    assert prepare([f"book.ignore_columns=[{columns}]"], *files, notices.append).book.trades
    assert f"ignored '{name}'" in notices[0]


@pytest.mark.parametrize(
    ("name", "notice"),
    [
        ("side", "it is European"),
        ("occ", "100 units"),
        ("occ", "American"),
        ("strike_percent", "today's spots"),
    ],
)
def test_what_is_assumed_is_stated(name, notice, exports, trees):
    notices = []
    read_book(exports / f"book_{name}.csv", trees, notify=notices.append)
    assert sum(notice in text for text in notices) == 1


@pytest.mark.parametrize(
    ("name", "cause"),
    [("worst_of_unweighted", "write 100% in a file"), ("contracts", "multiplier is missing")],
)
def test_what_cannot_be_assumed_is_refused(name, cause, exports, trees, refusal):
    assert cause in refusal(read_book, exports / f"book_{name}.csv", trees)


def test_the_book_in_words(exports, trees):
    lines = [
        book_summary(read_book(exports / f"book_{name}.csv", trees), trees)
        for name in ("occ", "strike_percent")
    ]
    assert "Sold 300: American call on OAK, strike 105, to 2027-06-17" in lines[0]
    assert "Bought 500: shares of OAK" in lines[0]
    assert "put on the performances of OAK, YEW, fixed at 100|250, strike 100%" in lines[1]


STATEMENTS = {
    "classes and lots": """\
ClientAccountID,CurrencyPrimary,AssetClass,SubCategory,Symbol,Description,UnderlyingSymbol,Multiplier,Strike,Expiry,Put/Call,PrincipalAdjustFactor,Quantity,CostBasisPrice,PercentOfNAV,Side,LevelOfDetail,Weight
U1,USD,OPT,C,OAK   270617C00105000,OAK 17JUN27 105 C,OAK,100,105,20270617,C,,-3,4,1.5,Short,SUMMARY,0.0 ()
U1,USD,OPT,C,OAK   270617C00105000,OAK 17JUN27 105 C,OAK,100,105,20270617,C,,-3,4,1.5,Short,LOT,0.0 ()
U1,USD,STK,COMMON,OAK,OAK INC,OAK,1,,,,,500,90,30.5,Long,SUMMARY,0.0 ()
""",
    "a title, cash and a total": """\
"Positions for account ...1 as of 2027/01/04"

"Symbol","Description","Qty (Quantity)","Price","Mkt Val (Market Value)","Gain %","Security Type",
"OAK 06/17/2027 105.00 C","CALL OAK INC $105 EXP 06/17/27","-3","$5.10","-$1,530.00","--","Option",
"OAK","OAK INC","500","$100.00","$50,000.00","9%","Equity",
"Cash & Cash Investments","--","--","--","$20.00","1%","Cash and Money Market",
"Account Total","--","--","--","$48,490.00","--","--",
""",
    "an account's type": """\
Account Number,Symbol,Description,Quantity,Last Price,Average Cost Basis,Type
Z1,MMKT**,HELD IN MONEY MARKET,,,,Cash,
Z1, -OAK270617C105,OAK JUN 17 2027 $105 CALL,-3,$5.10,$4.00,Margin,
Z1,OAK,OAK INC,500,$100.00,$90.00,Cash,

"Downloaded on 4 January"
""",
    "two columns for the type": """\
Symbol,Type,Quantity,Exp Date,DTE,Strike Price,Call/Put,Underlying Last Price,Trade Price
OAK   270617C00105000,Equity Option,-3,"Jun 17, 2027",164d,105,Call,100,4
OAK,Equity,500,,,,,100,90
""",
    "long and short columns": """\
Ticker,Product,Strike (USD),Expiration,Long Qty,Short Qty,Contract Size,Market Cap
OAK US Equity,American Call,105,17-Jun-27,1,4,100,5
OAK US Equity,Stock,0,,500,0,1,5
""",
    "orders": """\
Action,Lots,Shares,Root,Right,Strike,Exp,Style,Mult,Ccy
Sell to Open,3,,OAK,C,105,2027-06-17,A,100,usd
BOT,,500,OAK,,,,,,USD
""",
}


@pytest.mark.parametrize("form", STATEMENTS)
def test_a_brokers_statement(form, save, trees):
    assert_trades(read_book(save(STATEMENTS[form]), trees), SOLD_CALLS, SHARES)


@pytest.mark.parametrize("form", list(STATEMENTS)[:4])
def test_a_brokers_statement_as_holdings(form, save):
    assert read_holdings(save(STATEMENTS[form])) == {"OAK call 105 2027-06-17": -300, "OAK": 500}


@pytest.mark.parametrize(
    "symbol",
    [
        "OAK   270617P00037500",
        "O:OAK270617P00037500",
        ".OAK270617P37.5",
        "OAK_061727P37.5",
        "OAK 17JUN27 37.5 P",
        "OAK 06/17/2027 37.50 P",
        "OAK US 06/17/27 P37.5 Equity",
        "OAK Jun 17 '27 $37.50 Put",
        "OAK 6/17/2027 Put $37.50",
    ],
)
def test_an_options_symbol(symbol):
    option = listed_option(symbol)
    assert (option.root, option.type, option.strike, option.expiry) == ("OAK", "put", 37.5, date(2027, 6, 17))
    assert option.is_standard


def test_symbols_that_are_not_of_standard_american_options():
    assert [listed_option(text) for text in ("OAK", "OAK 271317P5", "OAK put 95 2027-06-17")] == [None] * 3
    assert (listed_option("SPXW270617C6000").root, listed_option("SPXW270617C6000").exercise) == (
        "SPX",
        "european",
    )
    assert not listed_option("OAK1  270617C00105000").is_standard
    assert not listed_option("OAK LN 06/17/27 C105 Equity").is_standard


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"B/S": "S", "Size": "5"}, {"quantity": -5}),
        ({"side": "buy"}, {"quantity": 1}),
        ({"type": None, "side": "Call", "qty": "5", "Rating": "A"}, {"type": "call", "quantity": 5}),
        ({"Direction": "Sell", "Nominal": "5000", "initial": "125"}, {"quantity": -40, "strike": 90}),
        ({"strike": "90%", "Initial Level": "125"}, {"strike": 112.5}),
        ({"strike": None, "Strike (%)": "110", "underlying": "ASH"}, {"strike": 44}),
        ({"strike": "ATM", "underlying": "YEW"}, {"strike": 250}),
        ({"quantity": "-5", "multiplier": "100", "notional": "45000"}, {"quantity": -500}),
        ({"payoff": None, "type": "Short American Put"}, {"exercise": "american", "quantity": -1}),
        ({"Exercise Style": "Bermudan", "Exercise Dates": "6M|9M"}, {"exercise": (181 / 365, 273 / 365)}),
        (
            {"Barrier": "", "Cap": "n/a", "Quanto": "No", "Region": "Asian", "Action": "review"},
            {"strike": 90},
        ),
        (
            {"payoff": "Worst of", "underlying": "OAK|ASH", "initial": "80|50", "notional": "-20000"},
            {"payoff": "min", "strike": 90, "initial": (80, 50), "quantity": -200},
        ),
        (
            {"payoff": "best-of", "underlying": None, "Asset 1": "ASH", "Asset 2": "OAK", "Asset 3": ""},
            {"payoff": "max", "underlyings": ("ASH", "OAK"), "initial": None},
        ),
        (
            {"payoff": "corridor", "type": None, "strike": None, "underlying": "all", "lower": "80%"},
            {"lower": 80, "initial": (100, 40, 250)},
        ),
    ],
)
def test_other_ways_to_state_a_trade(changes, expected, save, trees):
    assert_trades(read_book(save(row(**changes)), trees), expected)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *[
            (heading, "120")
            for heading in ("KO", "KnockOutLevel", "knock-in", "Barrière", "Cap Price", "KO Rebate")
        ],
        *[(heading, "2") for heading in ("Participation", "Ratio", "Strike 2", "Notional (m)", "Qty (000s)")],
        ("Averaging", "monthly"),
        ("Avg", "12"),
        ("Quanto", "yes"),
        ("Amount", "500"),
        ("Product", "Asian option"),
        ("Style", "Asian"),
        ("Detail", "Up-and-Out"),
        ("Status", "Cancelled"),
        ("Richtung", "Sell"),
        ("Client Side", "B"),
        ("Art", "American"),
        ("Is Short", "TRUE"),
        ("dir", "S"),
        ("flag", "-1"),
        ("Opt Style", "A"),
        ("Max Payoff", "20"),
        ("Underlying 2", "ASH"),
        ("Description", "OAK 1Y down-and-in put"),
    ],
)
def test_a_column_that_could_change_the_risk(heading, cell, save, trees, refusal):
    path = save(row(**{heading: cell}))
    message = refusal(read_book, path, trees)
    assert repr(heading) in message
    setting = message.rpartition("book.ignore_columns=[")[2].rstrip("]")
    assert read_book(path, trees, ignore_columns=[setting]) == read_book(save(row(), "plain.csv"), trees)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (row(side="Buy", quantity="-5"), "the side is buy"),
        (row(side="Buy", position="Short", quantity="5"), "but side is 'Buy'"),
        (row(side="Payer"), "expected buy or sell"),
        (row(side="Sell", quantity="5") + "b,vanilla,put,OAK,90,1Y,,5", "the side is empty"),
        (row(quantity="500", contracts="5"), "but contracts is '5'"),
        (row(quantity="1", notional="1000000"), "expected one of the two"),
        (row(quantity="1", multiplier="0"), "above 0"),
        (row(payoff="min", underlying="OAK|ASH", notional="100"), "a notional needs"),
        (row(payoff="min", underlying="OAK|ASH", initial="100"), "initial has 1 values"),
        (row(strike=None, strike_pct="1.05"), "may be 1.05% or 105%"),
        (row(style="American", exercise="4"), "has dates too"),
        (row(Currency="USD", **{"Settlement Ccy": "EUR"}), "currencies cannot be added"),
        (row(strike="$90") + "b,vanilla,put,YEW,¥250,1Y", "expected one currency"),
        (row(symbol="OAK270617C105"), "not that of the option's symbol"),
        (row(symbol="ASH"), "names both"),
        (row(instrument="Barrier option"), "is not understood"),
        (row(payoff="cash"), "payoff is 'cash'"),
        (row(quantity="n/a"), "quantity is 'n/a'"),
        (row(payoff=None, product="Accumulator"), "product is 'Accumulator'"),
        (row(underlying=None, payoff="min", Basiswerte="OAK|ASH"), "'Basiswerte' could change the risk"),
        ("symbol,underlying,quantity\nOAK1270617C105,OAK,1", "multiplier is missing"),
        ("ticker,quantity,Basispreis,Laufzeit\nOAK,5,100,1Y", "'maturity' is missing"),
        ("symbol,underlying,quantity\nOAK270617C105,OAK,1\nOAK JUN27 95P,OAK,1", "type is missing"),
        ("symbol,quantity\nOAK270617C105,1\nOAK,", "quantity is missing"),
    ],
)
def test_a_book_that_contradicts_itself_or_says_too_little(text, message, save, trees, refusal):
    assert message in refusal(read_book, save(text), trees)


def test_made_up_ids_are_distinct(save, trees):
    book = read_book(save("symbol,quantity\nOAK270617C105,1\nOAK270617C105,2"), trees)
    assert [trade.id for trade in book.trades] == ["OAK270617C105", "OAK270617C105 (2)"]


def days_of(trade, market):
    """The exercise dates, as days after 2027-01-04."""
    times = trade.exercise
    if isinstance(times, int):
        times = [trade.maturity * k / times for k in range(1, times + 1)]
    return [round(365 * time + (market.valuation_date - date(2027, 1, 4)).days, 6) for time in times]


@pytest.mark.parametrize("expiry", ["2028-01-04", "1Y"])
@pytest.mark.parametrize("exercise", ["4", "3M|6M|9M|1Y"])
def test_a_trade_date_keeps_the_dates_in_a_later_market(expiry, exercise, save, trees):
    path, dates = (
        save(row(expiry=expiry, exercise=exercise, trade_date="2027-01-04")),
        [90, 181, 273, 365],
    )
    for days, left in ((-1, dates), (0, dates), (31, dates), (200, dates[2:])):
        market = later(trees, days)
        (trade,) = read_book(path, market).trades
        assert days_of(trade, market) == left
        assert trade.maturity == pytest.approx((365 - days) / 365)


def test_counted_dates_without_a_trade_date_get_a_notice(save, trees):
    for expiry, count in (("2028-01-04", 1), ("1Y", 0)):
        notices = []
        read_book(save(row(expiry=expiry, exercise="4")), trees, notify=notices.append)
        assert sum("Add a trade_date" in text for text in notices) == count


def test_yesterdays_book_in_todays_market(save, trees):
    notices, text = [], "id,underlying,type,strike,expiry,exercise,quantity,trade_date\n"
    text += "weekly,OAK,put,90,2027-01-08,,1,\nmonthly,OAK,put,90,1M,,1,2026-11-02\n"
    text += "live,OAK,put,90,2027-06-17,2027-01-06|2027-02-10,1,\nlast,OAK,put,90,2027-06-17,2027-01-06,1,\n"
    book = read_book(save(text), later(trees, 7), notify=notices.append)
    assert_trades(book, {"id": "live", "exercise": (30 / 365,)}, {"id": "last", "exercise": "european"})
    assert "left out 'weekly', 'monthly', which matured" in notices[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"expiry": "2026-01-04"}, "or a trade_date before it"),
        ({"expiry": "2026-01-04", "trade_date": "2026-06-01"}, "it has expired"),
        ({"trade_date": "2027-06-01"}, "starts later"),
        ({"trade_date": "2026-12-01", "strike": "90%"}, "initial is missing"),
        ({"trade_date": "2026-12-01", "notional": "1000"}, "initial is missing"),
        ({"trade_date": "2026-12-01", "exercise": "2026-11-02|6M"}, "not after the trade_date"),
    ],
)
def test_dates_that_suggest_a_slip(changes, message, save, trees, refusal):
    assert message in refusal(read_book, save(row(**changes) + row(id="b").split()[1]), trees)


def test_a_written_book_can_keep_its_dates(exports, save, trees):
    book = read_book(exports / "book_occ.csv", trees)
    write_book(book, path := save(""), trees.valuation_date)
    assert read_book(path, trees) == book
    assert read_book(path, later(trees, 10)).horizon == pytest.approx(154 / 365)


def test_holdings_have_sides_and_multipliers(exports, save):
    assert read_holdings(exports / "holdings_side.csv") == {"OAK": -400}
    text = "Instrument,Position,Contracts,Multiplier\nOAK put 95 2028-01-04,Short,2,100"
    assert read_holdings(save(text)) == {"OAK put 95 2028-01-04": -200}
    assert read_holdings(save("Ticker,Position,Amount\nOAK,Short,400")) == {"OAK": -400}
    assert read_holdings(save("name,held,type\nOAK put 95 2Y,3,put")) == {"OAK put 95 2Y": 3}
    text = "Symbol,Type,Strike,Expiry,Qty\nOAK,Put,95,2028-01-04,7\nOAK,,,,3"
    assert read_holdings(save(text)) == {"OAK put 95 2028-01-04": 7, "OAK": 3}


def test_a_known_instrument_keeps_its_name_and_units(save):
    assert read_holdings(save("name,held\nOAK270617C105,3"), known=["OAK270617C105"]) == {"OAK270617C105": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("instrument,side,held\nOAK,Long,-5", "the side is buy"),
        ("instrument,held,strike\nOAK,5,100", "an option needs"),
        ("instrument,held,notional\nOAK,5,100", "'notional' could change the risk"),
        ("instrument,held\nOAK,", "held is empty"),
    ],
)
def test_holdings_that_could_be_misread(text, message, save, refusal):
    assert message in refusal(read_holdings, save(text))


def test_a_column_of_holdings_can_be_ignored_on_purpose(save):
    assert read_holdings(save("instrument,held,notional\nOAK,5,100"), ignore_columns=["notional"]) == {
        "OAK": 5
    }


def test_instruments_that_have_expired_are_left_out(save, trees, refusal):
    notices, text = [], "type,asset,expiry\nput,OAK,2027-01-04\n"
    (option,) = read_instruments(save(text + "put,OAK,2027-06-17"), trees, notify=notices.append)
    assert (option.maturity, "row 2" in notices[0]) == (JUNE, True)
    assert "expired" in refusal(read_instruments, save(text), trees)
