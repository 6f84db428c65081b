"""Settings of the test run."""

import gc


def pytest_collection_finish():
    gc.freeze()  # the modules and the collected tests live to the end, so no collection need visit them
