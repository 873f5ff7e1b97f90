import gc

import cases
import matplotlib
import pytest

matplotlib.use("Agg")


def pytest_collection_finish():
    # Otherwise each full collection walks through all that torch and the rest have imported.
    gc.freeze()


@pytest.fixture(params=cases.ALL)
def build(request):
    """The builder of each kind of model in turn."""
    return request.param


@pytest.fixture
def case(build):
    return build()
