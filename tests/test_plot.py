import cases
import numpy as np
import pytest
from dense import assert_close
from matplotlib import pyplot

import torch_saa as saa


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("vertical", [0, 1])
def test_each_value_is_drawn_at_its_own_coordinates(vertical):
    grid = saa.Grid((2, 3), ((5, 1), (10, 16)), mask=[[1, 0, 1], [1, 1, 1]], order="F")
    values = grid.points @ grid.points.new_tensor([100, 1])
    (mesh,) = saa.plot.field(grid, values, vertical=vertical).axes[0].collections
    corners = mesh.get_coordinates()
    x, y = np.moveaxis(corners[1:, 1:] + corners[:-1, :-1], -1, 0) / 2
    drawn = mesh.get_array()
    assert drawn.mask.sum() == 1
    assert np.ma.allclose(drawn, 100 * x + y if vertical else 100 * y + x)
    assert mesh.colorbar is not None


def test_one_axis_is_drawn_as_a_curve_and_three_are_refused():
    (curve,) = saa.plot.field(saa.Grid(3), [4, 5, 6]).axes[0].patches
    assert curve.get_data().values.tolist() == [4, 5, 6]
    with pytest.raises(ValueError, match="slice"):
        saa.plot.field(saa.Grid((2, 2, 2)), np.ones(8))


def test_posterior_shows_the_mean_and_the_deviation():
    model = cases.static().model
    posterior = model.posterior()
    figure = saa.plot.posterior(model.prior.domain, posterior)
    for ax, values in zip(figure.axes[:2], (posterior.mean, posterior.stddev), strict=True):
        assert_close(ax.collections[0].get_array().ravel(), values)


def test_history_shows_every_evaluation():
    result = saa.fit(cases.three_axes().model)
    objective, theta = saa.plot.history(result).axes
    assert len(objective.lines[0].get_xdata()) == result.evaluations
    assert len(theta.get_legend().texts) == 5


def test_profile_is_least_at_the_fit_and_leaves_the_model_alone():
    model = cases.static(60).model
    theta = saa.fit(model).hyperparameters
    refitted, sliced = (
        saa.plot.profile(model, "lengthscale", refit=x).axes[0].lines[0].get_ydata()
        for x in (True, False)
    )
    assert refitted.argmin() == sliced.argmin() == 3
    assert (refitted <= sliced + 1e-3).all() and refitted[0] < sliced[0]
    assert model.hyperparameters() == theta
    assert all(x.requires_grad for x in model.parameters())
