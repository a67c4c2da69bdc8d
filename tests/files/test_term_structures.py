import pytest

from osmhedge import Dividend
from osmhedge.files.markets.market import market_dependencies, read_market
from osmhedge.files.markets.market_writer import write_market

MARKET = """\
valuation_date: 2027-01-04
rate: {3M: 3.9%, 1Y: 3.6%, 5Y: 3.2%}
correlation: 0.5
assets:
  - name: AAA
    spot: 100
    vol: {1M: 32%, 2028-01-04: 0.26, 3: 124%}
    dividend: 0.005
    discrete_dividends:
      - {ex_date: 2Y, fraction: 1.5%}
      - {Ex Date: 2027-03-18, amount: 1.2}
      - {ex_date: 2027-01-04, amount: 1.1}
  - {name: BBB, spot: 25, vol: 0.4}
"""


def with_(old, new):
    assert old in MARKET
    return MARKET.replace(old, new)


def test_curves_and_dividends_are_read_and_written(save, tmp_path):
    notices = []
    market = read_market(save(MARKET, "market.yaml"), notify=notices.append)
    assert market.rate == ((90 / 365, 0.039), (1, 0.036), (1826 / 365, 0.032))
    assert market.assets[0].vol == ((31 / 365, 0.32), (1, 0.26), (3, 1.24))
    assert market.assets[0].discrete_dividends == (
        Dividend(ex_date=0.2, amount=1.2),
        Dividend(ex_date=731 / 365, fraction=0.015),
    )
    assert notices == ["AAA: left out 1 of its dividends, which went ex today or earlier."]
    write_market(market, tmp_path / "again.yaml")
    assert read_market(tmp_path / "again.yaml") == market


@pytest.mark.parametrize(
    "vols",
    [
        "tenor,vol\n6M,30%\n1Y,0.25\n",
        "Expiry;Implied Vol (%)\n6M;30,0\n04.01.2028;25,0\n",
        "tenor,AAA,BBB\n3M,0.9,\n6M,0.9,0.3\n1Y,0.9,0.25\n",
        "asset,tenor,vol\nAAA,6M,0.9\nBBB,1Y,0.25\nBBB,6M,0.3\n",
        [["term", "volatility"], ["6M", 0.3], [1, 0.25]],
    ],
)
def test_a_curve_may_be_a_table(vols, save):
    table = save(vols, "vols.csv")
    path = save(with_("vol: 0.4", f"vol: {table.name}"), "market.yaml")
    assert read_market(path).assets[1].vol == ((181 / 365, 0.3), (1, 0.25))
    assert market_dependencies(path) == [path, table]


def test_rates_and_dividends_may_be_tables(save):
    tables = [
        save("date,zero rate\n2028-01-04,3%\n", "rates.csv"),
        save(
            "ticker,ex date,amount,fraction\nAAA,6M,9,\nBBB,18/03/2027,0.5,\nBBB,1Y,,2%\nBBB,0,0.5,\n",
            "paid.csv",
        ),
    ]
    text = with_("vol: 0.4", "vol: 0.4, discrete_dividends: paid.csv").replace(
        "{3M: 3.9%, 1Y: 3.6%, 5Y: 3.2%}", "rates.csv"
    )
    market = read_market(path := save(text, "market.yaml"))
    assert market.rate == ((1, 0.03),)
    assert market.assets[1].discrete_dividends == (
        Dividend(ex_date=0.2, amount=0.5),
        Dividend(ex_date=1, fraction=0.02),
    )
    assert market_dependencies(path) == [path, *tables]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1M: 32%", "1M: 132%", "asset 1 ('AAA'): vol's total variance falls"),
        ("1Y: 3.6%", "1Y: 3.6", "for the value at 1Y, '3.6', that may be 3.6% or 360%"),
        ("1Y: 3.6%", "soon: 3.6%", "for the time 'soon', expected years"),
        ("1Y: 3.6%", "2026-01-01: 3.6%", "expected one after today"),
        ("1Y: 3.6%", "1Y: [1, 2]", "expected a number, a curve such as"),
        ("valuation_date: 2027-01-04", "", "a date needs a valuation_date"),
        ("amount: 1.2", "amount: 1.2%", "Give a share of the spot as its fraction"),
        ("amount: 1.2", "amout: 1.2", "Did you mean 'amount'?"),
        ("fraction: 1.5%", "fraction: 1.5", "that may be 1.5% or 150%"),
        ("ex_date: 2Y, ", "", "ex_date is missing"),
        ("vol: 0.4", "vol: gone.csv", "there is no file"),
        ("vol: 0.4", "vol: smile.csv", "all far from the forward"),
        ("vol: 0.4", "vol: 0.4, discrete_dividends: 3", "expected a list such as"),
        ("spot: 25", "spot: {1Y: 25}", "expected a single value"),
    ],
)
def test_bad_ones_are_refused_by_cause(old, new, message, save, refusal):
    save("expiry,strike,vol\n1Y,90,0.3\n1Y,100,0.25\n", "smile.csv")
    assert message in refusal(read_market, save(with_(old, new), "market.yaml"))


@pytest.mark.parametrize("name", ["aaa", "\uff21\uff21\uff21", "AA\u200bA"])
def test_a_dividend_is_found_however_its_assets_name_was_typed(name, save):
    save(f"asset,ex_date,amount\n{name},0.25,1\nBBB,0.4,2\nAAA,0.5,3\n", "paid.csv")
    text = "rate: 0.03\nassets: [{name: AAA, spot: 100, vol: 0.2, discrete_dividends: paid.csv}]\n"
    (asset,) = read_market(save(text, "market.yaml")).assets
    assert [paid.amount for paid in asset.discrete_dividends] == [1, 3]


@pytest.mark.parametrize(
    "table",
    [
        "expiry,strike,vol\n6M,90,0.27\n6M,110,24%\n1,90,0.26\n2028-01-04,110,0.245\n",
        "Asset;Maturity;Strike (%);Implied vol (%)\nA;6M;90;27\nB;6M;90;50\n"
        "A;6M;110;24\nA;1Y;90;26\nA;1Y;110;24,5\nA;2Y;90;-\n",
        None,
    ],
)
def test_vols_by_strike_make_a_smile(table, tmp_path):
    (tmp_path / "a.csv").write_text(table or "")
    vol, notices = "a.csv" if table else "{6M: {90%: 27%, 110: 0.24}, 1Y: {90: 26%, 110: 24.5%}}", []
    text = f"valuation_date: 2027-01-04\nrate: 3%\nassets:\n  - {{name: A, vol: {vol}, spot: 100}}"
    (tmp_path / "market.yaml").write_text(text)
    (asset,) = read_market(tmp_path / "market.yaml", notify=notices.append).assets
    expected = [181 / 365, 90, 0.27, 181 / 365, 110, 0.24, 1, 90, 0.26, 1, 110, 0.245]
    assert [x for row in asset.smile for x in row] == pytest.approx(expected)
    assert "A: the surface is within" in notices[-1]
