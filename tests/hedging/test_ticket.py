import numpy as np
import pytest

from osmhedge import InputError
from osmhedge.hedging.settings import HedgeSettings
from osmhedge.hedging.ticket import ticket

SETTINGS = HedgeSettings(damping=0, ridge=0)
SPOTS = [104, 27, 58]
QUANTITIES = np.array([-30, 20, -7, -12])
PUT = "A put 100 2029-01-03"


def test_value_and_greeks_are_the_pricers(pricer):
    result, greeks = ticket(pricer, SETTINGS, 0.3, SPOTS), pricer.greeks(0.3, SPOTS)
    assert result.value == pytest.approx(QUANTITIES @ greeks.price[0])
    np.testing.assert_allclose(result.deltas["delta"], QUANTITIES @ greeks.delta[0])
    np.testing.assert_allclose(
        result.gammas["gamma"], np.tensordot(QUANTITIES, greeks.gamma[0], 1)[np.triu_indices(3)]
    )
    assert (result.strategy, result.exercise, result.notes) == ("delta_gamma", (), ())
    delta = ticket(pricer, SETTINGS, 0.3, SPOTS, strategy="delta").orders
    np.testing.assert_allclose(delta["target"], -result.deltas["delta"])


def test_the_ladder_reprices_and_the_hedge_flattens_it(pricer):
    ladder = ticket(pricer, SETTINGS, 0.3, SPOTS).ladder.set_index(["asset", "shock"])
    assert ladder.loc[("B", -0.2), "value"] == pytest.approx(
        QUANTITIES @ pricer.greeks(0.3, [104, 21.6, 58]).price[0]
    )
    assert ladder.loc[("all", 0.0), "change"] == 0
    # With delta and gamma offset, what is left grows as the cube of the shock.
    left = ladder["hedged_change"].abs().unstack()
    growth = (left[0.05] + left[-0.05]) / (left[0.01] + left[-0.01])
    np.testing.assert_allclose(growth, 5**3, rtol=0.15)


def test_yesterdays_targets_are_todays_holdings(pricer):
    first = ticket(pricer, SETTINGS, 0.1, [100, 26, 60]).orders
    assert list(first.columns) == ["instrument", "target", "held", "trade"] and len(first) == 9
    holdings = dict(zip(first["instrument"].str.upper(), first["target"], strict=True))
    second = ticket(pricer, SETTINGS, 0.3, SPOTS, holdings=holdings).orders
    assert list(second["instrument"]) == list(first["instrument"])
    np.testing.assert_allclose(second["trade"], second["target"] - first["target"])


def test_what_the_strategy_does_not_want_is_sold(pricer):
    orders = ticket(pricer, SETTINGS, 0.3, SPOTS, holdings={PUT: 4}, strategy="delta").orders
    assert orders.iloc[-1].tolist() == [PUT, 0, 4, -4]
    few = HedgeSettings(max_instruments=2)
    assert ticket(pricer, few, 0.3, SPOTS).strategy == "delta_gamma_sparse"
    assert len(ticket(pricer, few, 0.3, SPOTS, strategy="delta_gamma_sparse").orders) == 3 + 2


def test_trades_that_end_leave_the_hedge(pricer):
    spots = [104, 12, 58]
    advised = ticket(pricer, SETTINGS, 0.7, spots, exercised=["pair"])
    assert list(advised.trades["status"]) == ["live", "exercise", "matured", "exercised"]
    assert advised.exercise == ("american",) and "Exercise 'american' now" in advised.notes[0]
    done = ticket(pricer, SETTINGS, 0.7, spots, exercised=["pair", "american"])
    assert advised.value - done.value == pytest.approx(20 * (29 - 12))
    assert advised.orders.equals(done.orders)


def test_at_the_last_maturity_everything_is_closed(pricer):
    result = ticket(pricer, SETTINGS, 1, [100, 29, 40], holdings={"A": 3, PUT: -2})
    assert list(result.trades["status"][:2]) == ["exercise", "expires"]
    assert not result.orders["target"].any() and result.gammas.empty


def test_an_exercise_date_within_the_day_is_pointed_out(pricer):
    assert "'basket', 'pair' can be exercised within a day" in ticket(pricer, SETTINGS, 0.399, SPOTS).notes[0]


def test_a_heston_ticket_offsets_vega(heston_pricer):
    result = ticket(heston_pricer, HedgeSettings(), 0.1, [10, 0.08], strategy="delta_vega")
    assert list(result.orders["instrument"]) == ["A", "A put 10 0.3Y"]
    assert list(result.deltas["factor"]) == ["A", "A.variance"]
    assert 0.8 < result.orders["target"][1] < 1.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"holdings": {"A put 100 2029": 1}}, f"Did you mean '{PUT}'"),
        ({"holdings": {"D put 100 2029-01-03": 1}}, "unknown instrument 'D put"),
        ({"holdings": {"A put 100 2029-02-30": 1}}, "2029-02-30 is not a date"),
        ({"holdings": {"A put 0 2029-02-03": 1}}, "strike is"),
        ({"holdings": {"A/A exchange 1 2029-02-03": 1}}, "other than 'A'"),
        ({"holdings": {"A put 90 2029-02-03": 1, "a put 90.0 2029-02-03": 1}}, "twice"),
        ({"holdings": {"a": 1, "A": 2}}, "twice"),
        ({"exercised": ["baskte"]}, "Did you mean 'basket'"),
        ({"exercised": ["call"]}, "cannot have been exercised"),
        ({"strategy": "gamma"}, "delta_gamma"),
        ({"t": 1.5}, "up to the last maturity"),
        ({"states": [1, 2]}, "There are 2 spots"),
        ({"states": [100, 0, float("nan")]}, "B is 0"),
    ],
)
def test_bad_requests_are_refused(pricer, arguments, message):
    with pytest.raises(InputError, match=message):
        ticket(pricer, SETTINGS, **{"t": 0.3, "states": SPOTS} | arguments)
