"""Forests that grow behind other work."""

import threading
from concurrent.futures import Future
from functools import partial

import numpy as np
import pytest

from cfimp.forest import Runner, Sample, Settings, grow, runner
from cfimp.forest.runner import _in_order

X = np.random.default_rng(0).normal(size=(400, 3))


def forest(trees):
    return lambda given_runner: (
        grow(Sample(X), X[:, 0], None, Settings(trees=trees), given_runner).oob_prediction
    )


def failing(error):
    def fail(_):
        raise error

    return fail


def test_the_two_share_the_threads_and_change_no_bit(monkeypatch):
    grow, lock, busy, most, enough = runner.Growers.grow, threading.Lock(), [], [], threading.Event()

    def watched(*block):
        with lock:
            busy.append(None)
            most.append(len(busy))
            if len(most) == 20:
                enough.set()
        result = grow(*block)
        busy.pop()
        return result

    expected = forest(2000)(Runner(1))
    monkeypatch.setattr(runner.Growers, "grow", watched)
    found, threads = Runner(4).both(
        forest(2000), lambda given_runner: enough.wait() and given_runner.threads, X.size
    )
    np.testing.assert_array_equal(found, expected)
    assert threads + max(most[:20]) <= 4


def test_ctrl_c_ends_the_forests_too():
    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        Runner(2).both(forest(1_000_000), failing(KeyboardInterrupt()), X.size)
    assert threading.active_count() <= before


@pytest.mark.parametrize("threads", [1, 2])
def test_an_error_is_the_same_with_any_threads(threads):
    with pytest.raises(ValueError, match="forests"):
        Runner(threads).both(failing(ValueError("forests")), failing(ValueError("other")), X.size)
    with pytest.raises(ValueError, match="other"):
        Runner(threads).both(forest(100), failing(ValueError("other")), X.size)


def test_on_threads_a_pass_runs_only_as_it_is_read():
    begun = []

    def counting(number, runner):
        begun.append(number)
        yield number

    with Runner(2).at_once([partial(counting, k) for k in range(3)]) as passes:
        assert list(passes[1]) == begun == [1]


def test_more_work_is_submitted_as_soon_as_there_is_room_though_none_has_ended():
    futures, room = [], iter([0])

    def submit(item):
        futures.append(Future())
        if item == 2:
            for k, future in enumerate(futures):
                future.set_result(k)
        return futures[-1]

    def stuck():
        raise AssertionError("it waited for the first item")

    assert list(_in_order(submit, range(3), lambda: next(room, 2), stuck)) == [0, 1, 2]


def test_works_abreast_share_the_threads_and_change_no_bit():
    meeting, threads = threading.Barrier(2), []

    def work(trees, given):
        if trees < 70:
            threads.append((given.threads, given.local().threads))
            meeting.wait(60)
        return forest(trees)(given)

    found = Runner(4).abreast([partial(work, trees) for trees in (50, 60, 70)], runner.MIN_ABREAST_CELLS)
    np.testing.assert_array_equal(found, [forest(trees)(Runner(1)) for trees in (50, 60, 70)])
    assert threads == [(2, 4), (2, 4)]


def test_ctrl_c_ends_the_forests_that_a_work_abreast_has_behind_it():
    def nested(given):
        return given.both(forest(1_000_000), lambda _: None, X.size)

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        Runner(4).abreast([failing(KeyboardInterrupt()), nested], runner.MIN_ABREAST_CELLS)
    assert threading.active_count() <= before


@pytest.mark.parametrize("step", [lambda given: given.here(abs, [1]), lambda given: given.advance(1, "")])
def test_ctrl_c_ends_a_work_abreast_between_its_learners(step):
    def endless(given):
        while True:
            step(given)

    with pytest.raises(KeyboardInterrupt):
        Runner(2).abreast([failing(KeyboardInterrupt()), endless], runner.MIN_ABREAST_CELLS)
