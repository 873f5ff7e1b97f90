"""The habits of tables, netCDF files and imaging libraries."""

import cases
import cftime
import dense
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from cases import objective_of
from dense import assert_close

import torch_saa as saa

LINE = saa.Grid(24)
DATA = torch.sin(5 * LINE.points[:, 0]) + 0.1 * dense.normal(0, 24)
GAPPY = DATA.index_fill(0, torch.tensor([4]), torch.nan)
KERNEL = dense.matern(LINE.points, 1.5, 0.3)
KEPT = ~GAPPY.isnan()


def model_of(likelihood=None, A=None, data=GAPPY, **options):
    prior = saa.MaternPrior(LINE, variance=1, lengthscale=0.3, mean="zero")
    A = np.eye(24) if A is None else A
    return saa.InverseModel(A, data, prior, likelihood=likelihood, drop_missing=True, **options)


def value(*parts, **options):
    return objective_of(model_of(*parts, **options)).estimate().objective


def expected(noise):
    return dense.objective((KERNEL + torch.as_tensor(noise))[KEPT][:, KEPT], DATA[KEPT])


@pytest.mark.parametrize("form", [lambda x: x, pd.Series, pd.CategoricalIndex])
def test_variances_follow_an_ordered_categorical(form):
    codes, variances = np.arange(24) % 3, np.array([0.01, 0.2, 3.0])
    labels = pd.Categorical.from_codes(codes, ["low", "mid", "high"], ordered=True)
    noise = saa.GaussianNoise(variances, groups=form(labels))
    assert_close(value(noise), expected(np.diag(variances[codes])))
    assert_close(noise.noise, variances)


def test_missing_label_is_no_group():
    labels = ["b", "a", "a", "b", float("nan"), *"ab" * 9, "a"]
    assert len(model_of(saa.GaussianNoise(groups=labels)).noise) == 2
    with pytest.raises(ValueError, match="some are missing"):
        model_of(saa.GaussianNoise(groups=labels), data=DATA)


@pytest.mark.parametrize("fill", [np.nan, -9999, 0, np.inf])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_rows_that_are_left_out_may_hold_anything(fill, form):
    A, covariance, weights = np.eye(24), 0.1 * np.eye(24), np.full(24, 2.0)
    A[4] = covariance[4] = covariance[:, 4] = weights[4] = fill

    def noise():
        return saa.GaussianNoise(covariance=form(covariance), weights=weights, fixed=True)

    assert_close(value(noise(), form(A)), expected(0.2 * np.eye(24)))
    with pytest.raises(ValueError, match=r"finite|positive"):
        model_of(noise(), form(A), DATA)


DAYS = np.arange(24) * 2
SPANS = DAYS.astype("timedelta64[D]")
TIMES = {
    "nullable": pd.DataFrame({"t": np.where(KEPT, DAYS, np.nan)}).convert_dtypes(),
    "masked dates": np.ma.array(np.datetime64("2020-02-20") + SPANS, mask=~KEPT.numpy()),
    "cftime": cftime.num2date(DAYS, "days since 2020-02-20", "360_day"),
    "periods": pd.period_range("2020-02-20", periods=48, freq="D")[::2],
    "zoned": pd.Series(pd.date_range("2020", periods=24, freq="2D", tz="UTC")).where(KEPT.numpy()),
}


@pytest.mark.parametrize("form", TIMES)
def test_times_count_in_days(form):
    noise = saa.CorrelatedNoise(TIMES[form])
    noise.noise, noise.correlated_variance, noise.correlated_lengthscale = 0.1, 0.5, 7
    correlations = np.exp(-abs(DAYS[:, None] - DAYS) / 7)
    assert_close(value(noise), expected(0.1 * np.eye(24) + 0.5 * correlations), 1e-8)


def test_error_names_the_entry_that_is_no_number():
    with pytest.raises(TypeError, match=r"entry \[2\] is the str 'n/a'.*to_numeric"):
        model_of(data=pd.Series([0.5, 1.0, "n/a", *range(21)]))


@pytest.mark.parametrize("bend", [lambda x: x + 1e-3, torch.relu, torch.tanh, torch.square])
def test_operator_that_is_not_linear_is_refused(bend):
    with pytest.raises(ValueError, match="not linear"):
        model_of(A=saa.FunctionOperator(bend, lambda y: y.flip(0), (24, 24)))


def test_zero_rows_with_zero_data_are_a_mask():
    mask = KEPT.double()
    model = model_of(
        A=saa.FunctionOperator(mask.mul, mask.mul, (24, 24)), data=mask * DATA, noise=0.1
    )
    mll = objective_of(model)
    assert_close(mll.estimate().objective, expected(0.1 * np.eye(24)))
    assert mll(model(), mask * DATA) == mll(model(), model.train_targets)
    assert any("mask" in note for note in saa.fit(model).notes)


def test_level_of_the_data_changes_no_note():
    models = (saa.InverseModel(np.eye(24), DATA + x, saa.MaternPrior(LINE)) for x in (0, 5e4))
    plain, raised = (saa.fit(x).notes for x in models)
    assert len(plain) == len(raised)


@pytest.mark.parametrize(
    "east", [np.arange(900, dtype="f4") * np.float32(0.4), (np.arange(1080) / 3 - 180).round(2)]
)
def test_global_grid_with_rounded_longitudes_closes(east):
    grid = saa.SphereGrid.from_axes([1.0, 0.0, -1.0], east)
    place = (0, float(east[0]) - 0.25 * 360 / len(east))
    row = grid.image(saa.interpolation(grid, [place]).to_dense()[0])[1]
    assert_close(row[[0, -1]], [0.75, 0.25], 0.02)


def test_axes_may_descend_cross_the_date_line_or_be_dates():
    sphere = saa.SphereGrid.from_axes([10, 5], [170, 180, -170], mask=[[1, 1, 0], [1, 1, 1]])
    assert sphere.points.tolist() == [[10, 170], [10, 180], [5, 170], [5, 180], [5, 190]]
    assert saa.Grid.from_axes(pd.date_range("1970-01-02", periods=3)).bounds == ((0.5, 3.5),)


def test_gaussian_grid_is_sent_to_sphere_points():
    north = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))
    with pytest.raises(ValueError, match="SpherePoints"):
        saa.SphereGrid.from_axes(north.round(3), np.arange(0, 360, 3.75))


def test_doubtful_longitudes_and_rays_that_miss_warn():
    with pytest.warns(UserWarning, match=r"write \(100, 290\)"):
        grid = saa.SphereGrid((4, 5), ((-50, 50), (100, -70)))
    with pytest.warns(UserWarning, match="miss the grid"):
        saa.great_circles(grid, (0, 150), (0, -120))
    with pytest.warns(UserWarning, match="miss the grid"):
        saa.straight_rays(saa.Grid((3, 3), cases.BOUNDS), (5, 0), (5, 1))


@pytest.mark.parametrize(("aspect", "is_thin"), [(None, False), ("equal", True)])
def test_long_section_is_not_drawn_as_a_line(aspect, is_thin):
    grid = saa.Grid((4, 5), ((0, 30), (0, 2e4)))
    figure = saa.plot.field(grid, np.arange(20), aspect=aspect)
    figure.canvas.draw()
    assert (figure.axes[0].get_window_extent().height < 30) == is_thin


def test_frames_for_new_places_are_matched_by_column_name():
    places = pd.DataFrame(dense.uniform(0, 30, 2).numpy(), columns=["east", "north"])
    kinds = pd.get_dummies(pd.Categorical(["clay", "sand"] * 15, ["sand", "clay"]))
    prior = saa.MaternPrior(places, mean=saa.DriftMean(kinds))
    posterior = saa.InverseModel(np.eye(30), places.east + 10 * kinds.sand, prior).posterior()
    found = posterior.at(places[["north", "east"]], covariates=kinds[["clay", "sand"]])
    assert_close(found.mean, posterior.mean, 1e-6)


def test_folds_that_alone_show_a_coefficient_warn():
    levels, grid = np.arange(30) % 3, saa.Grid(30)
    prior = saa.MaternPrior(grid, mean=saa.DriftMean(np.eye(3)[levels]))
    with pytest.warns(UserWarning, match="share every covariate"):
        saa.cross_validate(saa.InverseModel(np.eye(30), dense.normal(0, 30), prior), levels)
