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


def test_one_axis_is_drawn_as_a_curve():
    assert_close(
        saa.plot.field(saa.Grid(3), [3, 1, 2]).axes[0].patches[0].get_data().values, [3, 1, 2]
    )
    assert_close(saa.plot.field([2, 0, 1], [3, 1, 2]).axes[0].lines[0].get_ydata(), [1, 2, 3])


def test_section_of_three_axes():
    grid, values = saa.Grid((2, 3, 4)), np.arange(24.0)
    mesh = saa.plot.field(grid, values, section=(1, 0.9)).axes[0].collections[0]
    assert_close(mesh.get_array().data, values.reshape(2, 3, 4)[:, 2])
    with pytest.raises(ValueError, match="section must lie between"):
        saa.plot.field(grid, values, section=(1, 2))


def test_points_across_the_date_line_are_drawn_together():
    ax = saa.plot.field(saa.SpherePoints([0, 1, 2], [179, -179, -178]), [1, 2, 3]).axes[0]
    assert_close(ax.collections[0].get_offsets().data, [[179, 0], [181, 1], [182, 2]])
    assert "longitude" in ax.get_xlabel()


def test_z_scores_are_drawn_in_order():
    validation = saa.cross_validate(cases.static().model)
    assert_close(
        saa.plot.z_scores(validation).axes[1].lines[0].get_ydata(), validation.z_scores.sort()[0]
    )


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
