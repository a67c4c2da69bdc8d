import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osmhedge import Trade
from osmhedge.inputs.wording import terms
from osmhedge.report.words import number


@settings(derandomize=True, deadline=None)
@given(st.floats(-1e300, 1e300, allow_subnormal=False), st.integers(2, 5))
def test_a_number_reads_back_to_its_digits(value, digits):
    text = number(value, digits)
    assert float(text.replace("−", "-").replace(",", "")) == pytest.approx(
        value, rel=5.01 * 10**-digits, abs=0
    )


def test_numbers_are_plain():
    assert [number(x, 3) for x in (-0.0, 0.99999, -1234567.8, 0.00012)] == [
        "0",
        "1.00",
        "−1,234,568",
        "0.000120",
    ]


def test_terms_are_put_in_words(pricer):
    spread = Trade(
        id="a",
        payoff="arithmetic",
        type="put",
        underlyings="A|B",
        weights=(1, -1),
        strike=-5,
        maturity=1,
        exercise=(0.5,),
    )
    corridor = Trade(id="b", payoff="corridor", underlyings="A|B|C|D", upper=150, maturity=0.25, exercise=1)
    assert (
        terms(spread, pricer.market)
        == "Bermudan (2 dates) spread put on A, B, weights 1|-1, strike -5, to 2028-01-04"
    )
    assert terms(corridor, pricer.market) == "European corridor on 4 assets, below 150, 0.25Y"
