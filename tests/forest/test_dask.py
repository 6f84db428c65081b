import os
import signal

import numpy as np
import pytest

from cfimp.forest import Runner, Sample, Settings, variant_means

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")


def test_dask_gives_the_bits_of_threads_even_when_a_worker_is_killed(monkeypatch):
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(1500, 5)), rng.normal(size=1500)
    arguments = (Sample(X), w * X[:, 0] + rng.normal(size=1500), w, [(), (0,), (1,)], Settings(trees=1500))
    expected = list(variant_means(*arguments, Runner(2)))
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        np.testing.assert_array_equal(list(variant_means(*arguments, Runner(executor=client))), expected)

        victim, submit, calls = min(client.run(os.getpid).values()), client.submit, []

        def submit_then_kill(*args, **kwargs):
            calls.append(None)
            if len(calls) == 12:
                os.kill(victim, signal.SIGKILL)
            return submit(*args, **kwargs)

        monkeypatch.setattr(client, "submit", submit_then_kill)
        np.testing.assert_array_equal(list(variant_means(*arguments, Runner(executor=client))), expected)
        assert len(calls) > 12
