"""Calls that overlap in two threads leave the process's settings as they found them."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest
import scipy.linalg  # noqa: F401 - its linear algebra must be loaded before it can be given threads
from threadpoolctl import threadpool_info, threadpool_limits

import cfimp
from cfimp.base.process import one_blas_thread
from cfimp.report.drawing import house_style

from support import QUICK, trial


def settings():
    threads = [library["num_threads"] for library in threadpool_info()]
    return dict(matplotlib.rcParams.copy()), list(warnings.filters), threads, sys.stdout


@pytest.mark.parametrize("change", [one_blas_thread, lambda: house_style(["DejaVu Sans"])])
def test_the_first_to_enter_may_be_the_first_to_leave(change):
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with change():
            first_in.set()
            second_in.wait(0.3)  # in vain, if the change keeps others waiting
        first_out.set()

    def second():
        first_in.wait()
        with change():
            second_in.set()
            first_out.wait()
            return settings()

    with (
        threadpool_limits(2, "blas"),
        matplotlib.rc_context({"font.size": 17}),
        ThreadPoolExecutor(2) as pool,
    ):
        with change():  # once alone, to load whatever it needs
            pass
        before = settings()
        _, inside = (future.result() for future in [pool.submit(first), pool.submit(second)])
        assert inside != before
        assert settings() == before


@pytest.mark.slow
def test_two_reports_at_once_are_those_written_in_turn(tmp_path):
    fit = cfimp.fit("y ~ w | x1", trial(200)[0], **QUICK)

    def page(title):
        return fit.report(tmp_path / f"{title}.html", title=title).read_bytes()

    in_turn, before = [page("A"), page("B"), page("C")][:2], settings()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(page, "AB")) == in_turn
    assert settings() == before


def test_a_warning_points_at_the_line_of_the_call():
    frame = trial(200)[0]
    with pytest.warns(UserWarning, match="no value") as caught:
        cfimp.fit("y ~ w | x1", frame, **QUICK).predict(frame.assign(x1=float("nan")))
    assert caught[0].filename == __file__
