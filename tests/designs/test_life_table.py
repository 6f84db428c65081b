import tracemalloc

import numpy as np
import pytest
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

from cfimp.designs.survival.life_table import MAX_TIMES, LifeTable

NO_CUTS = np.empty(0)


def tied(seed, causes, n=200):
    rng = np.random.default_rng(seed)
    return 1.0 * rng.integers(12, size=n), rng.integers(causes, size=n), 1.0 * rng.integers(1, 4, n), rng


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("horizon", [7.0, 8.5, 11.0])
def test_without_covariates_the_mean_is_that_of_kaplan_and_meier(seed, horizon):
    time, status, weights, _ = tied(seed, 2)
    peer, times = SurvfuncRight(time, status, freq_weights=weights), np.array([0, 2.5, 3, horizon])

    def survival(at):
        return np.append(1, peer.surv_prob)[np.searchsorted(peer.surv_times, at, side="right")]

    for relative in (None, np.zeros((3, 2, 200))):
        table = LifeTable(time, status, weights, horizon, np.array([4.0]), relative)
        np.testing.assert_allclose(
            np.average(table.risks(times), axis=0, weights=weights), 1 - survival(times)
        )
        mean = horizon - np.average(table.time_lost(), weights=weights)
        assert mean == pytest.approx(survival(np.arange(0, horizon, 0.5)).sum() / 2)


@pytest.mark.parametrize("seed", range(4))
def test_with_a_competing_event_it_is_that_of_aalen_and_johansen(seed):
    time, status, _, _ = tied(seed, 3)
    peer, table = CumIncidenceRight(time, status), LifeTable(time, status, np.ones(200), 9.0, NO_CUTS)
    risks = peer.cinc[0][:10]
    np.testing.assert_allclose(table.risks(peer.times[:10]).mean(axis=0), risks)
    assert table.time_lost().mean() == pytest.approx(risks[:9].sum())


@pytest.mark.parametrize("seed", range(3))
def test_each_rows_outcome_is_that_of_the_formula_written_out(seed):
    time, status, weights, rng = tied(seed, 3)
    relative, horizon = rng.normal(0, 0.3, (3, 2, 200)), 8
    table = LifeTable(time, status, weights, horizon, np.array([3.0]), relative)
    hazard = np.zeros((3, horizon + 1, 200))
    for cause, t in np.ndindex(3, horizon + 1):
        at_risk = (time >= t) & ~((cause == 0) & (time == t) & (status > 0))
        ratio = np.exp(relative[cause, int(t > 3)])
        hazard[cause, t] = (
            ratio * weights[(time == t) & (status == cause)].sum() / (weights * ratio)[at_risk].sum()
        )

    def adjusted(i, pays):
        def expected(after):
            later = range(after + 1, horizon + 1)
            return sum(
                np.prod(1 - hazard[1:, after + 1 : t, i].sum(axis=0)) * hazard[1, t, i] * pays(t)
                for t in later
            )

        def followed(through):
            return np.prod(1 - hazard[0, : through + 1, i])

        end, censored = int(min(time[i], horizon)), status[i] == 0 and time[i] < horizon
        value = pays(end) * (status[i] == 1 and time[i] <= horizon) / followed(end - 1)
        value += censored * expected(end) / followed(end)
        return value - sum(expected(t) * hazard[0, t, i] / followed(t) for t in range(end + censored))

    np.testing.assert_allclose(
        table.risks(np.array([horizon]))[:, 0], [adjusted(i, lambda t: 1) for i in range(200)], atol=1e-9
    )
    np.testing.assert_allclose(
        table.time_lost(), [adjusted(i, lambda t: horizon - t) for i in range(200)], atol=1e-9
    )


@pytest.mark.slow
def test_many_distinct_times_cost_little_memory_and_little_accuracy():
    rng, n = np.random.default_rng(0), 40_000
    time, status = rng.exponential(size=n), rng.integers(2, size=n)
    tracemalloc.start()
    rounded = LifeTable(time, status, np.ones(n), 1.5, NO_CUTS, np.zeros((3, 1, n)), MAX_TIMES).time_lost()
    exact = LifeTable(time, status, np.ones(n), 1.5, NO_CUTS).time_lost()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * n
    assert abs(rounded.mean() - exact.mean()) < 0.2 * exact.std() / np.sqrt(n)
