"""A slice of the benchmark of random surveys."""

import pytest
import surveys


@pytest.mark.parametrize(
    ("seed", "method"),
    [*((x, "auto") for x in range(10, 22)), *((x, "slq") for x in range(22, 25))],
)
def test_default_fit_finds_what_a_global_dense_search_does(seed, method):
    short, converged, _ = surveys.try_small(seed, method)
    assert converged
    assert short < surveys.SHORT
