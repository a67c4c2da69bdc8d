import signal
import sys

import pytest
from samples import TINY, option, train

from osmhedge.training.cache import Cache


@pytest.fixture
def train_through(monkeypatch):
    """Train with `handler` set for a signal, which comes after the first date."""
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2)}

    def run(number, handler):
        signal.signal(number, handler)
        monkeypatch.setattr(Cache, "keep_date", lambda _, key, n, result: n or signal.raise_signal(number))
        try:
            train(option(exercise=3), steps=3, solver=TINY, bounds=False)
        finally:
            assert signal.getsignal(number) is handler

    yield run
    for number, handler in before.items():
        signal.signal(number, handler)


def test_training_goes_on_if_the_caller_lets_sigterm_pass_as_submitit_does(train_through):
    seen = []
    train_through(signal.SIGTERM, lambda number, frame: seen.append(number))
    assert seen == [signal.SIGTERM]


@pytest.mark.parametrize(
    ("number", "handler", "end", "arguments"),
    [
        (signal.SIGUSR2, lambda *_: sys.exit(-1), SystemExit, (-1,)),  # submitit has requeued the job.
        (signal.SIGTERM, signal.SIG_DFL, SystemExit, (143,)),
        (signal.SIGINT, signal.default_int_handler, KeyboardInterrupt, ()),
    ],
)
def test_a_signal_that_ends_training_is_reported_as_what_it_was(
    number, handler, end, arguments, train_through
):
    with pytest.raises(BaseException) as caught:
        train_through(number, handler)
    assert (caught.type, caught.value.args) == (end, arguments)
