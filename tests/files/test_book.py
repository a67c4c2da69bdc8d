import subprocess
import sys
from datetime import datetime

import openpyxl
import pytest

from osmhedge.files.books.book import read_book
from osmhedge.inputs import limits
from osmhedge.inputs.book import Book, Trade
from osmhedge.inputs.market import Market

CLEAN = """\
id,payoff,type,underlyings,weights,strike,lower,upper,maturity,exercise,quantity
007,vanilla,call,7203,,2500.5,,,0.5,european,-1000
NA,arithmetic,put,AAA|BRK B,1|-2.5,-30,,,2028-01-04,20,10
Société,max,call,all,,2600,,,1,0.25|6M|2027-10-24,0
range,corridor,,all,,,50,,1,american,
"""
BOOK = Book(
    [
        Trade(id="007", payoff="vanilla", type="call", underlyings=["7203"], strike=2500.5, maturity=0.5,
              quantity=-1000),
        Trade(id="NA", payoff="arithmetic", type="put", underlyings=["AAA", "BRK B"], weights=[1, -2.5],
              strike=-30, maturity=1, exercise=20, quantity=10),
        Trade(id="Société", payoff="max", type="call", strike=2600, maturity=1,
              exercise=[0.25, 181 / 365, 293 / 365], quantity=0),
        Trade(id="range", payoff="corridor", lower=50, maturity=1, exercise="american"),
    ]
)  # fmt: skip
GERMAN = (
    CLEAN.replace(",", ";").replace(".", ",").replace("-1000", "-1.000").replace("2028-01-04", "04.01.2028")
)
SAVED = {
    "clean": CLEAN,
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "german": GERMAN,
    "german with a hint and titles": f"sep=;\nBuch, Stand 4. Januar\nDesk 1, Hedger 2\n{GERMAN}",
    "german with lists as typed": GERMAN.replace("0,25", "0.25").replace("2,5", "2.5"),
    "accounting": CLEAN.replace("-1000", '"(1,000)"').replace("2500.5", '"$2,500.50"'),
    "case and spaces": CLEAN.replace(",", " , ")
    .replace("id", "ID")
    .replace("max", "Max")
    .replace("AAA", "aaa"),
    "title, gaps, total": "Book,,\n\n" + CLEAN.replace("\n", "\n,,,\n") + "Total,,,,,,,,,,-991\nEnd of file",
    "margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "other headings": CLEAN.replace("quantity", "Qty")
    .replace("maturity", "Expiry")
    .replace("id,", "Trade ID,"),
    "count with a point": CLEAN.replace(",20,", ",20.0,"),
    "guarded zeros": CLEAN.replace("007", '="007"'),
    "workbook": [
        ["My book"],
        [],
        CLEAN.split()[0].split(","),
        ["007", "vanilla", "call", 7203, None, 2500.5, None, None, 0.5, "european", -1000],
        ["NA", "arithmetic", "put", "AAA|BRK B", "1|-2.5", -30, None, None, datetime(2028, 1, 4), 20.0, 10],
        ["Société", "max", "call", "all", None, 2600, None, None, 1, "0.25|6M|2027-10-24", 0],
        ["range", "corridor", None, "all", None, None, 50, None, 1, "american"],
    ],
}
ROW = {"id": "a", "payoff": "max", "type": "call", "underlyings": "all", "strike": "2400", "maturity": "1"}


def one_trade(delimiter=",", **changes):
    row = ROW | changes
    return f"{delimiter.join(row)}\n{delimiter.join(row.values())}\n"


@pytest.mark.parametrize("form", SAVED)
def test_a_book_however_it_was_saved(form, save, market):
    assert read_book(save(SAVED[form]), market) == BOOK


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Опцион пут", "cp1251"), ("日経コール", "cp932"), ("São Paulo", "cp1252"), ("£5 O’Neil", "cp1252")],
)
def test_code_pages_are_named_in_a_notice(name, encoding, save, market):
    notices = []
    book = read_book(save(one_trade(id=name).encode(encoding)), market, notify=notices.append)
    assert book.trades[0].id == name
    assert encoding in notices[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("name", ["€100 call", "ВТБ", "贵州茅台", "Ελλάδα"])
def test_unicode_is_never_taken_for_a_code_page(name, encoding, save, market):
    notices = []
    book = read_book(save(one_trade(id=name).encode(encoding)), market, notify=notices.append)
    assert book.trades[0].id == name
    assert not any("UTF-8" in notice for notice in notices)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"underlyings": "AAB"}, "Did you mean 'AAA'"),
        ({"underlyings": "AAA|aaa"}, "repeats 'AAA'"),
        ({"underlyings": "AAA;7203"}, "separated by |"),
        ({"underlyings": ""}, "underlyings is empty"),
        ({"payoff": "vanila"}, "Did you mean 'vanilla'"),
        ({"payoff": "vanilla"}, "exactly one"),
        ({"weights": "1|2"}, "expected 3"),
        ({"strike": "NaN"}, "strike is 'NaN'"),
        ({"quantity": "5%"}, "not a percentage"),
        ({"maturity": "2026-12-31"}, "expired"),
        ({"maturity": "03/04/2027"}, "04 March 2027 or 03 April 2027"),
        ({"maturity": "2028"}, "100 years"),
        ({"exercise": "6M|2028-02-01"}, "'2028-02-01' is after the maturity"),
        ({"exercise": "0|1"}, "today or earlier"),
        ({"exercise": "bermudan"}, "a number of dates"),
        ({"exercise": "100000"}, "1 to 10,000"),
        ({"quantity": "-1,000"}, "Put quotes"),
        ({"id": '"a'}, "not closed"),
    ],
)
def test_a_bad_row(changes, message, save, market, refusal):
    text = refusal(read_book, save(one_trade(**changes)), market)
    assert message in text
    assert "row 2" in text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (CLEAN.split()[0], "the book is empty"),
        ("a,b\n1,2", "no header found"),
        ("id,payoff\na,max", "'maturity' is missing"),
        (one_trade(quantiy="5"), "Did you mean 'quantity'"),
        (one_trade(Strike="5"), "is repeated"),
        (one_trade(";", quantity="1,000"), "may be 1 or 1000"),
        (one_trade("\t", quantity="1.000"), "may be 1 or 1000"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "save it as plain xlsx"),
        (b"\x89PNG\0\0\0\xff", "binary"),
        ([[*ROW, "quantity"], [*ROW.values(), "=2*3"]], "formula"),
        (one_trade() + "b,max\n" * limits.MAX_TRADES, "the limit is 10,000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file(content, message, save, market, refusal):
    assert message in refusal(read_book, save(content), market)


def test_files_that_cannot_be_opened(tmp_path, market, refusal):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    assert "limit of 100 MB" in refusal(read_book, tmp_path / "huge.csv", market)
    assert "cannot be read" in refusal(read_book, tmp_path / "absent.csv", market)
    assert "cannot be read" in refusal(read_book, tmp_path, market)


def test_all_faults_come_together(save, market, refusal):
    text = one_trade(strike="abc", type="cal", underlyings="ZZZ") + "\na,min,put,all,-1,0\n"
    faults = refusal(read_book, save(text), market).splitlines()
    assert [sum(f"row {n} ('a')" in fault for fault in faults) for n in (2, 4)] == [3, 3]


def test_an_id_may_look_like_a_comment(save, market):
    book = read_book(save(one_trade(id="# 1") + "# a comment\nb,min,put,all,24,1"), market)
    assert [trade.id for trade in book.trades] == ["# 1", "b"]


def test_notices(save, market):
    notices = []
    read_book(save(one_trade(strike="2500", desk="x", owner="y", quantity="")), market, notify=notices.append)
    assert "ignored the columns 'desk', 'owner'" in notices[0]
    assert "so it is European" in notices[1]
    assert "so it is -1" in notices[2]


def test_a_workbooks_formats_and_sheets(tmp_path, market):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes"])
    sheet = workbook.create_sheet("Trades")
    sheet.append(list(ROW))
    sheet.append([7, "max", "call", "all", 2400.125, 1])
    sheet["A2"].number_format = "000"
    workbook.save(tmp_path / "book.xlsx")
    (trade,) = read_book(tmp_path / "book.xlsx", market).trades
    assert (trade.id, trade.strike) == ("007", 2400.125)


def test_all_beside_an_asset_named_so(save):
    assets = [{"name": name, "spot": 2400, "vol": 0.2} for name in ("ALL", "B")]
    market = Market(rate=0, assets=assets, correlation=0)
    for text, underlyings in (("all", "all"), ("ALL", ("ALL",))):
        assert read_book(save(one_trade(underlyings=text)), market).trades[0].underlyings == underlyings


def test_a_custom_payoff(save, market, refusal):
    book = read_book(save("id,payoff,maturity\na,Mine,1"), market, custom_payoffs=["mine"])
    assert book.trades[0].payoff == "mine"
    assert "strike is 2400" in refusal(
        read_book, save(one_trade(payoff="mine")), market, custom_payoffs=["mine"]
    )


def test_reading_imports_nothing_heavy():
    modules = ", ".join(
        f"osmhedge.files.{name}"
        for name in ("books.book", "books.book_writer", "markets.market", "histories.spots")
    )
    code = f"import sys, {modules}, osmhedge.calibration.history; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"torch", "pandas", "openpyxl", "scipy"} & set(loaded.split())
