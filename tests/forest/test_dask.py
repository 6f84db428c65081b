import asyncio
import os
import pickle
import threading
import time

import numpy as np
import psutil
import pytest
from pandas.testing import assert_frame_equal
from sklearn.base import clone

import cfimp
from cfimp.forest import Runner, Sample, Settings, cluster, variant_means

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")


@pytest.fixture
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
        ) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_whole_fit_sends_its_rows_once_and_gives_the_bits_of_threads(client, monkeypatch):
    data, submit, sent = cfimp.datasets.simulate(1, n=600), client.submit, []

    def watch(function, first, *rest, **options):
        if isinstance(first, Sample):
            sent.append(first.ranks.shape)
        return submit(function, first, *rest, **options)

    monkeypatch.setattr(client, "submit", watch)
    local = cfimp.fit("y ~ w | .", data, trees=100)
    monkeypatch.setattr("cfimp.learn.learners.boost", None)  # here, but not in the workers' processes
    remote = cfimp.fit("y ~ w | .", data, trees=100, executor=client)
    assert_frame_equal(remote.importance(), local.importance(), check_exact=True)
    assert sent.count((8, 600)) == 1


@pytest.mark.slow
def test_dask_gives_the_bits_of_threads_even_when_a_worker_is_killed(client, monkeypatch):
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(1500, 5)), rng.normal(size=1500)
    arguments = (Sample(X), w * X[:, 0] + rng.normal(size=1500), w, [(), (0,), (1,)], Settings(trees=1500))
    expected = [means.effect() for means in variant_means(*arguments, Runner(2))]
    victim, submit, calls = min(client.run(os.getpid).values()), client.submit, []

    def submit_then_kill(*args, **kwargs):
        calls.append(None)
        if len(calls) == 12:
            psutil.Process(victim).kill()
        return submit(*args, **kwargs)

    monkeypatch.setattr(client, "submit", submit_then_kill)
    found = [means.effect() for means in variant_means(*arguments, Runner(executor=client))]
    np.testing.assert_array_equal(found, expected)
    assert len(calls) > 12


X = np.random.default_rng(0).normal(size=(300, 3))


def on_loopback(workers):
    """Return a cluster in this process, which starts at once."""
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "silence_logs": 50}
    return distributed.LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize("lost", ["client", "scheduler"])
def test_a_fit_that_loses_its_cluster_ends_with_our_error(lost):
    with on_loopback(1) as local, distributed.Client(local.scheduler_address, timeout=2) as client:
        timer = threading.Timer(1, client.close if lost == "client" else local.close)
        timer.start()
        with pytest.raises(cfimp.CfimpError, match="Connect again"):
            cfimp.RegressionForest(1_000_000, executor=client).fit(X, X[:, 0])
        timer.join()


@pytest.mark.parametrize("cut_off", ["Client.nthreads", "Client.run", "Future.result", "Future.cancel"])
def test_a_request_that_the_closing_of_the_client_cuts_off_is_not_waited_for(cut_off, monkeypatch):
    closed, over, waited = threading.Event(), threading.Event(), []
    with on_loopback(1) as local, distributed.Client(local) as client:

        def unanswered(*_, **__):
            client.close()
            closed.set()
            waited.append(not over.wait(60))

        monkeypatch.setattr(f"distributed.{cut_off}", unanswered)
        if cut_off == "Future.cancel":
            monkeypatch.setattr(distributed.Future, "result", lambda _: os.close(-1))
            monkeypatch.setattr(distributed.Future, "status", "error")
        with pytest.raises(cfimp.CfimpError, match="Connect again"):
            cfimp.RegressionForest(200, executor=client).fit(X, X[:, 0])
        assert closed.wait(60) and not any(waited)
        over.set()


@pytest.mark.slow
def test_a_cluster_without_workers_is_not_waited_for_in_silence(monkeypatch):
    for name, seconds in (("COUNT_EVERY", 0.1), ("WARN_AFTER", 0.1), ("GIVE_UP_AFTER", 1.5)):
        monkeypatch.setattr(cluster, name, seconds)
    with (
        on_loopback(0) as local,
        distributed.Client(local) as client,
        pytest.warns(UserWarning, match="no workers"),
        pytest.raises(cfimp.CfimpError, match="wait_for_workers"),
    ):
        cfimp.RegressionForest(60, executor=client).fit(X, X[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("by_address", [False, True])
def test_an_adaptive_cluster_is_waited_for(by_address, monkeypatch):
    for name in ("COUNT_EVERY", "WARN_AFTER", "GIVE_UP_AFTER"):
        monkeypatch.setattr(cluster, name, 0.1 if by_address or name != "GIVE_UP_AFTER" else 0.6)
    start = distributed.Worker.start_unsafe

    async def start_late(worker):
        await asyncio.sleep(1.2)
        return await start(worker)

    monkeypatch.setattr(distributed.Worker, "start_unsafe", start_late)
    with (
        on_loopback(0) as local,
        distributed.Client(local.scheduler_address if by_address else local) as client,
    ):
        local.adapt(maximum=1, interval="20ms", wait_count=1000)
        with pytest.warns(UserWarning, match="no workers"):
            found = cfimp.RegressionForest(60, executor=client).fit(X, X[:, 0]).oob_prediction_
    np.testing.assert_array_equal(found, cfimp.RegressionForest(60).fit(X, X[:, 0]).oob_prediction_)


@pytest.mark.slow
def test_a_large_cluster_shares_out_the_variants_and_only_their_totals_come_back(monkeypatch):
    arguments = Sample(X), X[:, 0] * X[:, 1], X[:, 1], [(), (0,), (1,), (2,), (0, 1)], Settings(trees=60)
    expected = [means.effect() for means in variant_means(*arguments, Runner(1))]
    result, fetched = distributed.Future.result, []
    monkeypatch.setattr(
        distributed.Future, "result", lambda future: fetched.append(result(future)) or fetched[-1]
    )
    monkeypatch.setattr(cluster.Cluster, "threads", lambda _: 30)  # for 10 blocks
    with on_loopback(1) as local, distributed.Client(local) as client:
        found = [means.effect() for means in variant_means(*arguments, Runner(executor=client))]
    np.testing.assert_array_equal(found, expected)
    assert list(map(len, fetched)) == [3, 2, 2]


def test_a_worker_with_another_version_is_refused(monkeypatch):
    monkeypatch.setattr(cfimp, "__version__", "0.0.9")  # what the worker, in this process, reports
    with (
        on_loopback(1) as local,
        distributed.Client(local) as client,
        pytest.raises(cfimp.CfimpError, match="0.0.9"),
    ):
        cfimp.RegressionForest(60, executor=client).fit(X, X[:, 0])


@pytest.mark.slow
def test_a_worker_with_other_libraries_is_named():
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as local,
        distributed.Client(local) as client,
    ):
        client.run(exec, "import scipy; scipy.__version__ = '1.0.1'")
        with pytest.warns(UserWarning, match=r"workers have scipy 1\.0\.1, where the client has"):
            cfimp.RegressionForest(60, executor=client).fit(X, X[:, 0])


@pytest.mark.slow
def test_an_estimator_outlives_its_client():
    with on_loopback(1) as local, distributed.Client(local) as client:
        forest = clone(cfimp.RegressionForest(60, executor=client))
        assert forest.executor is client
        expected, copy = forest.fit(X, X[:, 0]).predict(X), pickle.loads(pickle.dumps(forest))
    for estimator in (forest, copy):
        np.testing.assert_array_equal(estimator.predict(X), expected)


@pytest.mark.slow
def test_passes_start_together_on_a_cluster_and_an_error_abandons_the_others(client):
    meeting, abandoned = threading.Barrier(2, timeout=60), []

    def failing(runner):
        meeting.wait()
        yield 1 / 0

    def endless(runner):
        meeting.wait()
        try:
            while True:
                yield from runner.map(lambda _, seconds: time.sleep(seconds), pickle.dumps, [0.3])
        finally:
            abandoned.append(True)

    with pytest.raises(ZeroDivisionError), Runner(executor=client).at_once([failing, endless]) as passes:
        next(passes[0])
    assert abandoned
