from datetime import date

import numpy as np
import pytest

from osmhedge.files.markets.market import market_dependencies, read_market
from osmhedge.files.markets.market_writer import write_market
from osmhedge.inputs.assets import Asset, HestonAsset
from osmhedge.inputs.market import Market

THREE = """\
rate: 0.04
assets:
  - {name: NO, spot: 100, vol: 0.25}
  - {name: 007, spot: 25, vol: 0.4}
  - {name: NA, spot: 1000, vol: 0.3}
correlation: 0.25
"""
MATRIX = ((1, 0.5, -0.125), (0.5, 1, 0.3), (-0.125, 0.3, 1))
HESTON = """\
model: heston
rate: 0.1
assets:
  - {name: A, spot: 10, v0: 0, kappa: 5, theta: 0.16, eta: 0.9, rho: -1}
"""


def correlated(value):
    return THREE.replace("correlation: 0.25", f"correlation: {value}")


def test_a_market_as_people_type_it(save):
    text = """\
Model: Black-Scholes
Valuation Date: 4 Jan 2027
rate: -0.5%
borrow_rate: 1e-3
assets:
  - &usual {name: ON, spot: "1,250.5", vol: 25%, dividend: ~}
  - {<<: *usual, name: null, Volatility: 250%, vol: ~, drift: 6 %}
correlation: 100%
"""
    assets = [Asset(name="ON", spot=1250.5, vol=0.25), Asset(name="null", spot=1250.5, vol=2.5, drift=0.06)]
    expected = Market(
        rate=-0.005, borrow_rate=0.001, valuation_date=date(2027, 1, 4), assets=assets, correlation=1
    )
    assert read_market(save(text.encode("utf-16"), "market.yaml")) == expected


def test_names_stay_text(save):
    assert read_market(save(THREE, "market.yaml")).names == ("NO", "007", "NA")


def test_heston(save):
    market = read_market(save(HESTON, "market.yaml"))
    assert market.assets == (HestonAsset(name="A", spot=10, v0=0, kappa=5, theta=0.16, eta=0.9, rho=-1),)
    write_market(market, path := save("", "market.yaml"))
    assert read_market(path) == market


@pytest.mark.parametrize(
    "table",
    [
        ",NA,NO,007\n007,0.3,0.5,1\nNA,1,-0.125,0.3\nNO,-0.125,1,0.5",
        "Correlations\n\nAsset;no;007;na\nno;1,000;0,500;-0,125\n007;0,500;1,000;0,300\nna;-0,125;0,300;1,000",
        ",NO,007,NA\nNO,100%\n007,50%,100%\nNA,(12.5%),30%,100%",
        "NO,007,NA\nNO,1,0.5,-0.125\n007,0.5,1,0.3\nNA,-0.125,0.3,1",
        "007,NO,NA\n1,0.5,0.3\n0.5,1,-0.125\n0.3,-0.125,1",
        ",X,NO,007,NA\nX,1,0,0,0\nNO,0,1,0.5,-0.125\n007,0,0.5,1,0.3\nNA,0,-0.125,0.3,1",
        [[None, "NO", "007", "NA"], ["NO", *MATRIX[0]], ["007", *MATRIX[1]], ["NA", *MATRIX[2]]],
    ],
    ids=["shuffled", "german", "triangle", "no corner", "header only", "extra asset", "workbook"],
)
def test_a_correlation_table_is_matched_by_name(table, save):
    matrix = save(table)
    path = save(correlated(matrix.name), "market.yaml")
    assert read_market(path).correlation == MATRIX
    assert market_dependencies(path) == [path, matrix]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (",NO,007,NB\nNO,1,0,0\n007,0,1,0\nNB,0,0,1", "no column for the asset 'NA'"),
        (",NO,007,NA\nNO,1,0,0\n007,0.2,1,0\nNA,0,0,1", "symmetric"),
        (",NO,007,NA\nNO,1,,0\n007,,1,0\nNA,0,0,1", "row 3 ('007'): the correlation with 'NO' is empty"),
        (",NO,007,NA\nNO,1,x,0\n007,0,1,0\nNA,0,0,1", "is 'x'"),
        (",NO,007,NA\nNO,1,0,0\nNO,0,1,0\nNA,0,0,1", "is repeated"),
        ("1,0,0\n0,1,0\n0,0,1", "a row of asset names"),
    ],
)
def test_a_bad_correlation_table(table, message, save, refusal):
    assert message in refusal(read_market, save(correlated(save(table).name), "market.yaml"))


def test_repair_is_opt_in_and_shows_its_changes(save, refusal):
    text = correlated("[[1, 1, 0], [1, 1, 1], [0, 1, 1]]")
    path = save(text, "market.yaml")
    assert "smallest eigenvalue is -0.4142" in refusal(read_market, path)
    notices = []
    market = read_market(path, repair_correlation=True, notify=notices.append)
    # The worked example of Higham (2002).
    np.testing.assert_allclose(market.correlation[0], [1, 0.7607, 0.1573], atol=1e-4)
    assert "NO with 007: 1 -> 0.76" in notices[0]
    assert read_market(save(text + "repair_correlation: true", "market.yaml")) == market


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (THREE.replace("vol: 0.25", "vol: 25"), "asset 1 ('NO'): vol is '25'; that may be 25% or 2500%"),
        (THREE.replace("vol: 0.25", "vol: 0"), "vol is 0"),
        (THREE.replace("vol: 0.25", "vol: .nan"), "vol is '.nan'"),
        (THREE.replace("vol: 0.25", "vol: 0,25"), "a comma ends a value"),
        (THREE.replace("rate: 0.04", "rate: 4"), "4% or 400%"),
        (THREE.replace("rate", "rtae"), "Did you mean 'rate'"),
        (THREE.replace("NA", "NO"), "'NO' is repeated"),
        (THREE + "rate: 0.05", "line 7: the key 'rate' is repeated"),
        (THREE + "borrow_rate: 0.03", "at least the rate"),
        (THREE + "valuation_date: 03/04/2027", "no other date settles"),
        (THREE + "---\nrate: 0", "2 documents"),
        (correlated(""), "correlation is missing"),
        (correlated("-0.6"), "smallest eigenvalue is -0.2"),
        (correlated("25"), "expected -1 to 1"),
        (correlated("[[1, 0], [0, 1]]"), "expected 3 rows of 3"),
        (correlated("absent.csv"), "there is no file"),
        (HESTON.replace("model: heston", ""), "model: heston"),
        (HESTON + HESTON.splitlines()[-1].replace("A", "B"), "exactly one asset"),
        ("", "it is empty"),
        ("rate: [", "not valid YAML"),
        ("assets:\n\t- a", "not tabs"),
        ("rate: !!python/name:math.pi ''", "not supported"),
        ("rate: &a [*a]", "no complete anchor"),
        ("[" * 30 + "]" * 30, "deeper than the limit"),
        ("[" * 100_000, "nesting"),
        (LAUGHS, "with aliases expanded"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_market(text, message, save, refusal):
    assert message in refusal(read_market, save(text, "market.yaml"))


def test_all_faults_come_together(save, refusal):
    text = (
        correlated("-0.9").replace("0.04", "x").replace("spot: 25", "spot: -1").replace("vol: 0.3", "vl: 1")
    )
    assert len(refusal(read_market, save(text, "market.yaml")).splitlines()) == 5
