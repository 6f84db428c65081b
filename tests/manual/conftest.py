"""Fresh fits of the three kinds of study, each made once, and a Dask cluster on loopback."""

import plain_studies as studies
import pytest

TREES = 200


@pytest.fixture(scope="session")
def cohort():
    return studies.fit_cohort(studies.cohort_data(1000), TREES)


@pytest.fixture(scope="session")
def trial():
    return studies.fit_trial(studies.trial_data(1500), TREES)


@pytest.fixture(scope="session")
def dose():
    return studies.fit_dose(studies.dose_data(800), TREES)


@pytest.fixture(params=studies.KINDS)
def fit(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
    ) as cluster:
        yield cluster
