import gc
import math
import random
from collections import defaultdict

import cases
import matplotlib
import pytest

matplotlib.use("Agg")
# A quick run gives each test that sweeps over the kinds of model one in this many of them.
STRIDE = 4


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run the slow tests and whole sweeps")


def pytest_collection_modifyitems(config, items):
    """Unless the run is thorough, thin out each sweep, and leave out the slowest tests."""
    sweeps = defaultdict(list)
    for item in items:
        has_kinds = hasattr(item, "callspec") and "build" in item.callspec.params
        if has_kinds or item.get_closest_marker("sweep"):
            sweeps[item.parent, item.originalname].append(item)
    if not config.getoption("thorough"):
        left_out = {x for sweep in sweeps.values() for x in set(sweep) - set(thinned(sweep))}
        left_out |= {x for x in items if x.get_closest_marker("thorough")}
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [x for x in items if x not in left_out]


def thinned(sweep):
    """Each test gets its own fixed choice of kinds, so every kind is still in many tests."""
    left_out = off_the_diagonal(sweep)
    kept = [x for x in sweep if x not in left_out]
    if len(kept) < STRIDE**2 or "build" not in kept[0].callspec.params:
        return kept
    rng = random.Random(kept[0].originalname)
    return rng.sample(kept, len(kept) // STRIDE)


def off_the_diagonal(sweep):
    """The diagonal has every value of each option, but not every pair."""
    options = [[id(x) for x in item.callspec.params.values()] for item in sweep]
    values = [list(dict.fromkeys(column)) for column in zip(*options, strict=True)]
    longest = max(map(len, values))
    # Options that were given together, as rows of a table, are all run.
    if len(sweep) != math.prod(map(len, values)):
        return []
    diagonal = [[x[i % len(x)] for x in values] for i in range(longest)]
    return [item for item, chosen in zip(sweep, options, strict=True) if chosen not in diagonal]


def pytest_collection_finish():
    # Otherwise each full collection walks through all that torch and the rest have imported.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(params=cases.ALL)
def build(request):
    """The builder of each kind of model in turn."""
    return request.param


@pytest.fixture
def case(build):
    return build()
