"""Tables of vols, rates and dividends give what was meant, or a refusal."""

import pytest

from osmhedge import Dividend, InputError
from osmhedge.files.books.book import read_book
from osmhedge.files.markets import market_table
from osmhedge.files.markets.market import read_market

TOP = "valuation_date: 2027-01-04\ncorrelation: 0.3\n"
CALL = "id,type,underlyings,strike,maturity,quantity\nx,call,AAA,100%,1Y,1\n"
ACTIONS = """\
Declared Date,Ex-Date,Record Date,Payable Date,Dividend Amount,Dividend Frequency,Dividend Type
2026-12-15,2027-02-10,2027-02-11,2027-03-01,0.75,Quarter,Regular Cash
2026-12-15,2027-03-15,2027-03-10,2027-03-12,4,None,Stock Split
2026-11-01,2027-05-14,2027-05-15,2027-06-01,0.75,Quarter,Cancelled
"""
FEBRUARY = Dividend(ex_date=37 / 365, amount=0.75)
SMILE = "expiry,{},vol\n1Y,80,31%\n1Y,90,28%\n1Y,100,25%\n1Y,110,23%\n1Y,120,22%\n"


@pytest.fixture
def read(save):
    """A market of AAA and BBB that names one table under `key`. A call on AAA is read against it."""

    def read(key, table, spot=100):
        save(table, "values.csv")
        values = {"rate": "4%", "vol": "25%", key: "values.csv"}
        rate, own = values.pop("rate"), ", ".join(f"{name}: {value}" for name, value in values.items())
        assets = f"[{{name: AAA, spot: {spot}, {own}}}, {{name: BBB, spot: 25, vol: 0.3}}]"
        market = read_market(save(f"{TOP}rate: {rate}\nassets: {assets}", "m.yaml"))
        read_book(save(CALL), market)
        return market if key == "rate" else market.assets[0]

    return read


@pytest.mark.parametrize(
    "table",
    [
        ACTIONS,
        "Date,Ex-Dividend,Amount\n2027-03-01,2027-02-10,0.75\n",
        *(
            f"{heading},ex_date,amount\nBBB,2027-05-10,9\n{name},2027-02-10,0.75\n"
            for heading, name in (("stock", "AAA"), ("Security", "AAA US Equity"), ("Wertpapier", "aaa"))
        ),
    ],
)
def test_only_an_assets_own_cash_is_paid_on_its_ex_date(table, read):
    assert read("discrete_dividends", table).discrete_dividends == (FEBRUARY,)


def test_a_name_that_is_written_once_stands_for_the_rows_under_it(read):
    table = "asset,ex_date,amount\nAAA,2027-03-10,1\n,2027-06-10,2\nBBB,2027-05-10,3\n,2027-08-10,4\n"
    assert [paid.amount for paid in read("discrete_dividends", table).discrete_dividends] == [1, 2]
    table = "asset,expiry,strike,vol\nAAA,6M,90,28%\n,6M,100,25%\n,1Y,90,27%\n,1Y,100,25%\n"
    assert len(read("vol", table).smile) == 4


@pytest.mark.parametrize(
    ("key", "table", "cause"),
    [
        ("discrete_dividends", "ex_date,Amount (GBX)\n2027-02-10,24\n", "in GBX"),
        ("discrete_dividends", "ex_date,amount,ccy\n2027-02-10,24,GBp\n", "in GBX"),
        ("discrete_dividends", "asset,ex_date,amount\nBBB,2027-02-10,1\n", "no row for 'AAA'"),
        ("discrete_dividends", "ex_date,amount\n2027-02-10,#N/A\n", "#N/A"),
        ("discrete_dividends", "ex_date,amount,Faktor\n2027-02-10,1,0.5\n", "'Faktor' could change"),
        ("discrete_dividends", "ex_date,amount,type\n2027-02-10,1,Rights issue\n", "'Rights issue'"),
        ("discrete_dividends", ACTIONS.replace("Cancelled", "Regular"), "follows a split"),
        ("dividend", "date,dividend\n2027-03-10,0.24\n2027-06-10,0.24\n", "discrete_dividends"),
        ("dividend", "tenor,dividend\n1Y,24%\n", "discrete_dividends"),
        ("rate", "Date,Tenor,Rate\n2021-01-04,1Y,0.1%\n2021-01-04,2Y,0.12%\n", "are of 2021-01-04"),
        ("rate", "tenor,rate\n3M,0.10\n1Y,0.25\n2Y,0.35\n", "may be 0.25% or 25%"),
        ("vol", "tenor,vol\n7,40%\n30,32%\n90,27%\n", "have no unit"),
        ("vol", "asset,tenor,vol\nBBB,1Y,40%\n", "no row for 'AAA'"),
        ("vol", "asset,tenor,vol\nAAA.,6M,40%\nAAA,1Y,35%\n", "'AAA.' may be 'AAA'"),
        ("discrete_dividends", "ex_date,amount\n2027-02-10,\n2027-05-10,1\n", "row 2: the amount is empty"),
        ("vol", "tenor,vol\n6M,#N/A\n1Y,25%\n", "#N/A"),
    ],
)
def test_a_table_that_could_be_misread_is_refused_by_cause(key, table, cause, read):
    with pytest.raises(InputError, match=cause):
        read(key, table)


def test_a_heading_gives_its_columns_unit(read):
    assert read("vol", "tenor (days),vol %\n73,40\n365,32\n").vol == ((0.2, 0.4), (1, 0.32))


def test_strikes_as_shares_of_the_spot(read):
    assert [row[1] for row in read("vol", SMILE.format("Strike %"), 150).smile] == [120, 135, 150, 165, 180]
    with pytest.raises(InputError, match="head them `strike %`"):
        read("vol", SMILE.format("strike"), 150)


def test_a_history_of_curves_gives_that_of_the_valuation_date(read):
    rows = [f"2027-01-0{day},{tenor},{day}%" for day in (1, 4, 5) for tenor in ("73D", "1Y")]
    assert read("rate", "\n".join(["Date,Tenor,Rate", *rows])).rate == ((0.2, 0.04), (1, 0.04))


def test_a_point_that_has_just_expired_is_left_out(read):
    assert read("vol", "expiry,vol\n2026-12-18,40%\n2028-01-04,25%\n").vol == ((1, 0.25),)


def test_the_key_dividends_is_steered_to_cash_dividends_too(save, refusal):
    path = save("rate: 4%\nassets: [{name: A, spot: 9, vol: 0.2, dividends: paid.csv}]", "m.yaml")
    assert "discrete_dividends" in refusal(read_market, path)


def test_the_work_of_reading_grows_as_the_table_does(save, monkeypatch):
    """The work is counted in cells looked at, which no load on the machine changes."""
    looks, at = [], market_table.Row.at
    monkeypatch.setattr(market_table.Row, "at", lambda row, column: looks.append(1) or at(row, column))

    def work(count):
        rows = [f"S{n},{2027 + k}-03-15,0.5" for n in range(count) for k in range(8)]
        save("\n".join(["asset,ex_date,amount", *rows]), "paid.csv")
        assets = "".join(
            f"- {{name: S{n}, spot: 90, vol: 0.2, discrete_dividends: paid.csv}}\n" for n in range(count)
        )
        looks.clear()
        read_market(save(f"{TOP}rate: 4%\nassets:\n{assets}", "m.yaml"))
        return len(looks)

    assert 7 < work(200) / work(25) < 9


def test_any_date_of_a_market_settles_the_order_of_the_others(save):
    paid = "[{ex_date: 15/03/2027, amount: 1}]"
    asset = f"{{name: A, spot: 9, vol: {{04/01/2028: 0.2}}, discrete_dividends: {paid}}}"
    market = read_market(save(f"valuation_date: 04/01/2027\nrate: 4%\nassets: [{asset}]", "m.yaml"))
    assert (str(market.valuation_date), market.assets[0].vol) == ("2027-01-04", ((1, 0.2),))
