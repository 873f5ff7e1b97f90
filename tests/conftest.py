import cases
import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(params=cases.ALL)
def build(request):
    """The builder of each kind of model in turn."""
    return request.param


@pytest.fixture
def case(build):
    return build()
