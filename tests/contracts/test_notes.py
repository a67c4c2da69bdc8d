"""The terms and the rules of notes and barrier options, with no solver."""

from datetime import date

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import MARKET, one_asset
from support.trades import barrier_option, note

from osmhedge import BarrierOption, Book, InputError, Note, Trade
from osmhedge.contracts.catalogue import product_of
from osmhedge.inputs.barriers import monitoring_times
from osmhedge.inputs.checks import check_book

PHOENIX = {"coupon": (0.01, 0.02, 0.03, 0.04), "coupon_barrier": 0.7, "memory": True, "autocall": 1.0}
PHOENIX |= {"first_call": 2, "barrier": 0.6, "monitoring": 4, "strike": 0.8}


def lived(trade, levels, market=None):
    """The cash on each event, for an asset that stands at these levels."""
    product = product_of(trade, market or one_asset(), 1)
    status, cash = torch.tensor([product.position_of(product.today())]), []
    for t, level in zip(product.events(), levels, strict=False):
        outcome = product.outcome(t, torch.tensor([[level]], dtype=torch.float64), status)
        status = outcome.following(status)
        cash.append(0.0 if outcome.cash is None else round(float(outcome.cash), 9))
        if outcome.ends is not None and outcome.ends:
            break
    return cash


@pytest.mark.parametrize(
    ("levels", "cash"),
    [
        ([110, 100, 50, 50], [1, 102]),
        ([69, 65, 70, 90], [0, 0, 6, 104]),
        ([60, 90, 69, 64], [0, 3, 0, 80]),
        ([61, 90, 69, 64], [0, 3, 0, 100]),
        ([59, 65, 69, 85], [0, 0, 0, 110]),
    ],
)
def test_a_phoenix_pays_as_its_term_sheet_says(levels, cash):
    assert lived(note(1, 4, **PHOENIX), levels) == cash


def test_a_running_note_owes_the_coupons_of_the_dates_that_it_missed():
    terms = PHOENIX | {"monitoring": "maturity", "initial": 100, "missed_coupons": 2}
    assert lived(note(0.5, (-0.5, -0.25, 0.25, 0.5), **terms), [100]) == [106]


def test_a_late_payment_counts_at_its_value_on_the_observation():
    (cash,) = lived(note(1, 1, coupon=0.05, pay_lag="3M"), [100], one_asset(rate=0.08))
    assert cash == pytest.approx(105 * 0.98019867)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.floats(50, 150), min_size=4, max_size=4), st.floats(60, 140), st.sampled_from(["up", "down"])
)
def test_in_and_out_together_pay_the_plain_option_and_one_rebate(levels, level, side):
    ins, outs = (
        lived(barrier_option("put", 100, 1, level, f"{side}-{effect}", 4, rebate=2), levels)
        for effect in ("in", "out")
    )
    assert sum(ins) + sum(outs) == pytest.approx(max(100 - levels[-1], 0) + 2)


def test_daily_is_weekdays_or_252_steps():
    friday = date(2027, 1, 8)
    assert [round(365 * t) for t in monitoring_times("daily", 11 / 365, friday)] == [3, 4, 5, 6, 7, 10, 11]
    assert len(monitoring_times("daily", 0.5, None)) == 126


def test_terms_choose_the_kind_of_trade_and_survive_json():
    book = Book(
        [note(1, 4, **PHOENIX), barrier_option("put", 100, 1, 80, "down-in", (0.5, 1), knocked_in=True)]
    )
    assert list(map(type, book.trades)) == [Note, BarrierOption]
    assert Book.model_validate_json(book.model_dump_json()) == book


def test_a_function_of_your_own_may_still_be_called_note():
    book = Book([Trade(id="a", payoff="note", maturity=1)])
    check_book(book, MARKET, ["note"])
    with pytest.raises(InputError, match="observations is missing"):
        check_book(book, MARKET)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"observations": (0.5, 0.9)}, "expected it at the maturity"),
        ({"observations": (0.5, 0.25, 1)}, "out of order"),
        ({"observations": 361}, "expected 1 to 360"),
        ({"coupon": (0.01, 0.02)}, "coupon has 2 values"),
        ({"coupon": 2}, "such as 2%"),
        ({"autocall": 100}, "such as 70%"),
        ({"memory": True}, "coupon is missing"),
        ({"first_call": 5, "autocall": 1}, "at most 4"),
        ({"first_call": 2}, "cannot be called"),
        ({"barrier": 0.6}, "monitoring is missing"),
        ({"monitoring": "daily"}, "barrier is missing"),
        ({"barrier": 0.6, "monitoring": (0.5, 1.5)}, "none after the maturity"),
        ({"strike": 0.8}, "could lose nothing"),
        ({"knocked_in": True}, "barrier is missing"),
        ({"coupon": 0.01, "missed_coupons": 1}, "without both memory"),
        ({"type": "put"}, "expected it empty for a note"),
        ({"observations": (-0.1, 1)}, "initial is missing"),
        ({"observations": (-0.1, 1), "barrier": 0.6, "monitoring": "daily"}, "knocked_in is missing"),
        ({**PHOENIX, "observations": (-0.1, 0.3, 0.6, 1)}, "missed_coupons is missing"),
        ({**PHOENIX, "observations": (-0.1, 0.3, 0.6, 1), "missed_coupons": 2}, "at most 1"),
        ({**PHOENIX, "missed_coupons": 1}, "expected the past observations too"),
    ],
)
def test_a_note_that_contradicts_itself_is_refused_by_cause(terms, cause):
    with pytest.raises(InputError, match=cause):
        Trade(id="a", payoff="note", maturity=1, **{"observations": 4} | terms)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"barrier_type": None}, "expected down-in"),
        ({"barrier": None}, "barrier is missing"),
        ({"barrier": -5}, "only a spread"),
        ({"monitoring": None}, "monitoring is missing"),
        ({"maturity": 50}, "the limit is 10,000"),
        ({"rebate": -1}, "0 or more"),
        ({"knocked_in": True}, "has ended"),
        ({"barrier_type": "down-in", "monitoring": (-0.1, 1)}, "knocked_in is missing"),
        ({"payoff": "corridor"}, "with a barrier's terms"),
        ({"barrier": 100}, "It is knocked out"),
        ({"barrier": 101, "barrier_type": "down-in", "monitoring": "continuous"}, "Set knocked_in to yes"),
    ],
)
def test_a_barrier_that_contradicts_itself_or_the_spot_is_refused_by_cause(terms, cause):
    sound = dict(barrier_option("put", 100, 1, 80, "down-out", "daily"))
    with pytest.raises(InputError, match=cause):
        product_of(Trade(**sound | terms), one_asset(), 1)
