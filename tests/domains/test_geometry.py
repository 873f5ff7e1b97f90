import dense
import numpy as np
import pytest
import torch
from dense import assert_close

import torch_saa as saa


def test_points_are_cell_centres_in_c_order():
    grid = saa.Grid((2, 3), ((0, 1), (10, 16)))
    assert_close(grid.points, [[y, x] for y in (0.25, 0.75) for x in (11, 13, 15)])


def test_column_major_order_and_a_descending_axis():
    grid = saa.Grid((2, 3), ((1, 0), (10, 16)), order="F")
    assert_close(grid.points, [[y, x] for x in (11, 13, 15) for y in (0.75, 0.25)])
    assert_close(grid.image(np.arange(6)), np.arange(6).reshape(2, 3, order="F"))


def test_masked_cells_are_blank_in_the_image():
    grid = saa.Grid((2, 2), mask=[[True, False], [True, True]])
    np.testing.assert_array_equal(grid.image([1, 2, 3]), [[1, np.nan], [2, 3]])
    assert grid.mask.tolist() == [[True, False], [True, True]]


@pytest.mark.parametrize("shape", [(9,), (5, 7), (1, 6), (3, 4, 5)])
def test_from_points_keeps_any_order(shape):
    source = saa.Grid(shape, [(5e6, 5e6 + 30 * (axis + 1)) for axis in range(len(shape))])
    points = source.points[np.random.default_rng(0).permutation(len(source))[2:]]
    assert_close(saa.Grid.from_points(points).points - 5e6, points - 5e6, 1e-9)


@pytest.mark.parametrize("points", [dense.uniform(0, 30, 2), [[0, 0], [0, 0], [1, 1]]])
def test_from_points_says_when_there_is_no_grid(points):
    with pytest.raises(ValueError, match="no regular grid"):
        saa.Grid.from_points(points)


@pytest.mark.parametrize("shape", [(5, 7), (3, 4, 5)])
def test_rays_against_clipping_to_each_cell(shape):
    dim = len(shape)
    grid = saa.Grid(shape, [(2, 0), (0, 3), (1, 2)][:dim], mask=dense.uniform(0, *shape) > 0.2)
    starts, ends = 4 * dense.uniform(1, 2, 40, 1, dim) - 0.5
    half = torch.tensor(grid.spacing, dtype=torch.float64) / 2
    near, far = ((grid.points + side * half - starts) / (ends - starts) for side in (-1, 1))
    enter = torch.minimum(near, far).amax(-1).clamp_min(0)
    leave = torch.maximum(near, far).amin(-1).clamp_max(1)
    expected = (leave - enter).clamp_min(0) * (ends - starts).norm(dim=-1)
    assert_close(saa.straight_rays(grid, starts[:, 0], ends[:, 0]).to_dense(), expected, 1e-13)


@pytest.mark.parametrize(
    ("start", "end", "lengths"),
    [
        ((1, 0), (1, 2), [0.5, 0.5, 0.5, 0.5]),
        ((0, -3), (0, 5), [1, 1, 0, 0]),
        ((0, 0), (2, 2), [2**0.5, 0, 0, 2**0.5]),
        ((3, 0), (3, 2), [0, 0, 0, 0]),
        ((0.5, 0.5), (0.5, 0.5), [0, 0, 0, 0]),
    ],
    ids=["inner edge", "outer edge", "corners", "outside", "no length"],
)
def test_special_rays(start, end, lengths):
    A = saa.straight_rays(saa.Grid((2, 2), ((0, 2), (0, 2))), [start], [end])
    assert_close(A.to_dense()[0], lengths)


def test_ray_along_an_edge_in_three_dimensions_is_shared_by_four_cells():
    A = saa.straight_rays(saa.Grid((2, 2, 2)), [(0.5, 0.5, 0)], [(0.5, 0.5, 1)])
    assert_close(A.to_dense()[0], np.full(8, 1 / 8))


@pytest.mark.parametrize("make", [saa.problems.static_seismic, saa.problems.dynamic_seismic])
def test_problems_have_the_noise_that_they_state(make):
    problem = make(12, 4, 5)
    clean = problem.operator @ problem.truth
    assert_close((problem.data - clean).norm() / clean.norm(), 0.02)
    assert_close((problem.data - clean).square().mean(), problem.noise)
