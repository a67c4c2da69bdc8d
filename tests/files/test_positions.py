import pandas as pd
import pytest

from osmhedge.files.books.holdings import read_holdings
from osmhedge.files.books.instruments import read_instruments
from osmhedge.files.histories.spots import read_spots
from osmhedge.files.tables.output import write_table
from osmhedge.inputs.assets import HestonAsset
from osmhedge.inputs.instruments import Instrument
from osmhedge.inputs.market import Market

PAIRS = "7203,2400\naaa,101.5\nBRK B,24\n"


@pytest.mark.parametrize(
    "text",
    [
        f"asset,spot\n{PAIRS}",
        f"Today\nTicker,Close\n{PAIRS}OTHER,5",
        f"factor,value\n{PAIRS}",
        f"Aktie,Kurs\n{PAIRS}",
        PAIRS,
        "BRK B;AAA;7203\n24;101,5;2.400",
        "date,AAA,BRK B,7203\n2027-02-02,101.5,24,\n2027-02-01,1,1,2400",
        ",AAA,BRK B,7203\n2027-02-01,1,1,1\n2027-02-02,101.5,24,2400",
        "date,name,price\n2027-02-01,AAA,1\n" + "".join(f"2027-02-02,{p}\n" for p in PAIRS.splitlines()),
    ],
)
def test_spots(text, save, market):
    assert read_spots(save(text), market) == (101.5, 24, 2400)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("asset,spot\nAAA,1\n7203,1", "no spot for 'BRK B'"),
        (f"asset,spot\n{PAIRS}AAA,2", "row 5: 'AAA' is repeated"),
        (PAIRS.replace("101.5", "-1"), "above 0"),
        ("AAA,BRK B,7203\n1,1,1\n2,2,2", "2 rows of spots"),
    ],
)
def test_bad_spots(text, message, save, market, refusal):
    assert message in refusal(read_spots, save(text), market)


def test_hestons_variance_is_a_factor(save):
    market = Market(rate=0, assets=[HestonAsset(name="A", spot=1, v0=0.04, kappa=1, theta=0.1, eta=1, rho=0)])
    assert read_spots(save("factor,value\nA.variance,0.09\nA,11"), market) == (11, 0.09)
    notices = []
    assert read_spots(save("A\n11"), market, notify=notices.append) == (11, 0.04)
    assert "the market's, 0.04" in notices[0]


@pytest.mark.parametrize("header", ["instrument,held\n", "Name,Quantity\n", "Instrument,Position\n", ""])
def test_holdings(header, save):
    assert read_holdings(save(f'{header}007,"(1,000)"\nput AAA,2.5')) == {"007": -1000, "put AAA": 2.5}


def test_an_earlier_ticket_is_taken_as_done(tmp_path):
    ticket = pd.DataFrame({"instrument": ["=A", "007"], "target": [-1.125, 2], "held": 9.0, "trade": 5.0})
    write_table(ticket, tmp_path / "ticket.csv")
    notices = []
    assert read_holdings(tmp_path / "ticket.csv", notify=notices.append) == {"=A": -1.125, "007": 2}
    assert len(notices) == 1
    assert "target" in notices[0]


def test_a_total_under_holdings_is_no_holding_unless_it_is_no_sum(save):
    assert read_holdings(save("instrument,held\nA,5\nB,-2\nTotal,3")) == {"A": 5, "B": -2}
    assert read_holdings(save("instrument,held\nA,5\nTotal,3")) == {"A": 5, "Total": 3}
    assert read_holdings(save("instrument,held\nA,5\nTotal,5"), known=["Total"]) == {"A": 5, "Total": 5}


def test_an_asset_named_total_is_no_total_in_a_wide_table_either(save):
    path = save("instrument,held,price,market value\nA,5,10,50\nTotal,3,20,60")
    assert read_holdings(path, known=["Total"]) == {"A": 5, "Total": 3}
    assert read_holdings(path) == {"A": 5}


def test_bad_holdings(save, refusal):
    assert len(refusal(read_holdings, save("instrument,held\nA,1\nA,2\nB,x\n,3")).splitlines()) == 3


def test_instruments(save, market):
    text = (
        "Type,Asset,Other,Strike,Expiry,Name\nPut,aaa,,95,2Y,mine\ncall,7203,,ATM,1\nexchange,AAA|BRK B,,,1"
    )
    assert read_instruments(save(text), market) == (
        Instrument(type="put", asset="AAA", strike=95, maturity=731 / 365, name="mine"),
        Instrument(type="call", asset="7203", strike=2500, maturity=1),
        Instrument(type="exchange", asset="AAA", other="BRK B", strike=4, maturity=1),
    )


def test_bad_instruments(save, market, refusal):
    text = "type,asset,maturity\nswap,AAA,1\nput,AAB,1\nexchange,AAA,1\nput,AAA,0\nput,AAA,1\nput,AAA,1Y"
    faults = refusal(read_instruments, save(text), market).splitlines()
    causes = ["put, call or exchange", "Did you mean 'AAA'", "other is empty", "expired", "terms of row 6"]
    assert all(cause in fault for cause, fault in zip(causes, faults, strict=True))
