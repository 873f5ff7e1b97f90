"""Input as people bring it gives the same result as clean input."""

import copy
import pickle
import warnings

import cases
import dense
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
import torch
from cases import objective_of
from dense import assert_close
from linear_operator import to_linear_operator

import torch_saa as saa

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")

GRID = saa.Grid((4, 6), cases.BOUNDS)
# Whole numbers, so that every dtype holds them exactly.
A = np.rint(250 * dense.uniform(0, 12, 24).numpy() ** 6)
DATA = np.rint(50 + 50 * dense.uniform(1, 12).numpy())


def answer(A=A, data=DATA, **options):
    model = saa.InverseModel(A, data, saa.MaternPrior(GRID), **options)
    return torch.cat([objective_of(model).estimate().objective[None], model.posterior().mean])


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


ARRAY_FORMS = {
    "matrix": lambda x: np.atleast_2d(x).view(np.matrix),
    "integer": lambda x: x.astype(int),
    "uint8": lambda x: x.astype(np.uint8),
    "float32": lambda x: x.astype(np.float32),
    "big-endian": lambda x: x.astype(">f8"),
    "fortran": np.asfortranarray,
    "read-only": read_only,
    "negative strides": lambda x: x[::-1].copy()[::-1],
    "list": lambda x: x.tolist(),
    "masked": np.ma.masked_invalid,
    "pandas": lambda x: (pd.Series if x.ndim == 1 else pd.DataFrame)(x, index=range(12, 0, -1)),
    "nullable pandas": lambda x: pd.DataFrame(x).astype("Float64"),
    "tensor": lambda x: torch.from_numpy(x).float(),
}


def in_halves(x, dtype=float):
    """COO with every entry split in two, in a shuffled order."""
    rows, columns = np.nonzero(x)
    values = np.concatenate([x[rows, columns] // 2, x[rows, columns] - x[rows, columns] // 2])
    order = np.random.default_rng(0).permutation(len(values))
    index = (np.tile(rows, 2)[order], np.tile(columns, 2)[order])
    return scipy.sparse.coo_array((values[order].astype(dtype), index), shape=x.shape)


def unsorted_csr(x):
    coo = in_halves(x)
    order = np.argsort(coo.row, kind="stable")
    pointers = np.searchsorted(coo.row[order], np.arange(len(x) + 1))
    return scipy.sparse.csr_matrix((coo.data[order], coo.col[order], pointers), shape=x.shape)


def uncoalesced(x):
    coo = in_halves(x)
    return torch.sparse_coo_tensor(np.stack(coo.coords), coo.data, x.shape, check_invariants=True)


MATRIX_FORMS = {
    **{
        f"scipy {name}": getattr(scipy.sparse, f"{name}_array")
        for name in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    },
    "scipy duplicates": in_halves,
    "scipy unsorted": unsorted_csr,
    "scipy operator": scipy.sparse.linalg.aslinearoperator,
    "torch duplicates": uncoalesced,
    "torch hybrid": lambda x: torch.from_numpy(x).to_sparse(1),
    "torch csr": lambda x: torch.from_numpy(x).to_sparse_csr(),
    "torch csc": lambda x: torch.from_numpy(x).to_sparse_csc(),
    "torch bsr": lambda x: torch.from_numpy(x).to_sparse_bsr((2, 3)),
    "torch bsc": lambda x: torch.from_numpy(x).to_sparse_bsc((2, 3)),
    "linear_operator": lambda x: to_linear_operator(torch.from_numpy(x).float()),
}


@pytest.mark.parametrize("form", ARRAY_FORMS)
def test_array_forms(form):
    given = ARRAY_FORMS[form](A), ARRAY_FORMS[form](DATA)
    before = copy.deepcopy(given)
    assert_close(answer(*given), answer())
    assert all(map(np.array_equal, given, before, strict=True))


@pytest.mark.parametrize("form", MATRIX_FORMS)
def test_matrix_forms(form):
    assert_close(answer(MATRIX_FORMS[form](A)), answer())


@pytest.mark.parametrize("make", [in_halves, unsorted_csr])
def test_sparse_input_is_not_tidied_in_place(make):
    given = make(A)
    before = pickle.dumps(given)
    answer(given)
    assert pickle.dumps(given) == before


def test_duplicates_do_not_overflow_a_small_integer_type():
    assert_close(answer(in_halves(2 * A, np.uint8)), answer(2 * A))


@pytest.mark.parametrize("layout", ["row", "column"])
def test_what_loadmat_returns(layout, tmp_path):
    scipy.io.savemat(tmp_path / "f.mat", {"A": in_halves(A), "d": DATA}, oned_as=layout)
    file = scipy.io.loadmat(tmp_path / "f.mat", spmatrix=True)
    assert_close(answer(file["A"], file["d"]), answer())


def test_changing_the_input_later_does_not_change_the_model():
    matrix, data = A.copy(), DATA.copy()
    model = saa.InverseModel(matrix, data, saa.MaternPrior(GRID))
    matrix[:], data[:] = 1, 1
    assert_close(model.posterior().mean, answer()[1:])


@pytest.mark.parametrize("hide", [lambda gaps: np.where(gaps, np.nan, DATA), "mask"])
def test_missing_data_are_refused_or_left_out(hide):
    gaps, weights = np.arange(12) % 5 == 0, np.linspace(1, 2, 12)
    data = np.ma.masked_array(DATA, gaps) if hide == "mask" else hide(gaps)
    with pytest.raises(ValueError, match="drop_missing=True"):
        answer(data=data)
    found = answer(data=data, drop_missing=True, likelihood=saa.GaussianNoise(weights=weights))
    kept = saa.GaussianNoise(weights=weights[~gaps])
    assert_close(found, answer(A[~gaps], DATA[~gaps], likelihood=kept))


def survey(method, data_unit=1.0, length_unit=1.0, offset=0.0):
    """A fit in other units, converted back."""
    grid = saa.Grid((8, 10), offset + length_unit * np.array(cases.BOUNDS))
    plain = saa.Grid((8, 10), cases.BOUNDS)
    data = data_unit * cases.observe(cases.rays(plain, 70), plain.points)
    model = saa.InverseModel(cases.rays(grid, 70), data, saa.MaternPrior(grid))
    theta, unit = (
        saa.fit(objective_of(model, method=method)).hyperparameters,
        data_unit / length_unit,
    )
    units = {"noise": data_unit**2, "variance": unit**2, "lengthscale": length_unit, "mean": unit}
    posterior = model.posterior(method=method)
    values = [theta[name] / units[name] for name in units]
    return np.concatenate([values, posterior.mean / unit, posterior.stddev / unit])


@pytest.mark.parametrize("method", ["exact", "slq"])
@pytest.mark.parametrize(
    "units", [{"data_unit": 1e8}, {"data_unit": 1e-8}, {"length_unit": 1e3, "offset": 5e6}], ids=str
)
def test_units_only_rescale_the_answer(units, method):
    ratio = survey(method, **units) / survey(method)
    assert_close(ratio, np.ones_like(ratio), 1e-4)


def test_scattered_points_far_from_the_origin():
    points = 1e3 * dense.uniform(0, 24, 2)
    near, far = (saa.InverseModel(A, DATA, saa.MaternPrior(points + x, 0.5)) for x in (0, 5e6))
    assert_close(far.posterior().mean, near.posterior().mean)


def awkward(kind):
    grid = saa.Grid((1, 9) if kind == "one cell wide" else (3, 4), cases.BOUNDS)
    matrix = cases.rays(grid, {"one datum": 1, "more data than cells": 40}.get(kind, 10)).to_dense()
    if kind == "duplicate rays":
        matrix = matrix.repeat(3, 1)
    if kind == "empty rows and columns":
        matrix[:3], matrix[:, :4] = 0, 0
    if kind == "no noise":
        matrix = cases.rays(grid, 40).to_dense()
    data = cases.observe(matrix, grid.points, noise=0 if kind == "no noise" else 0.05)
    data = {"zero data": 0 * data, "constant field": matrix.sum(1)}.get(kind, data)
    prior = saa.MaternPrior(grid)
    model = saa.InverseModel(matrix.to_sparse(), data, prior)
    return cases.Case(model, matrix, lambda: cases.matern_of(prior), lambda: model.noise)


WELL_POSED = ["duplicate rays", "empty rows and columns", "more data than cells", "one cell wide"]
ILL_POSED = ["one datum", "zero data", "constant field"]


@pytest.mark.parametrize("method", ["exact", "slq"])
@pytest.mark.parametrize("kind", [*WELL_POSED, *ILL_POSED, "no noise"])
def test_awkward_problems_give_a_right_answer_or_a_clear_message(kind, method):
    case = awkward(kind)
    assert_close(objective_of(case.model).estimate().objective, case.objective(), 1e-8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = saa.fit(objective_of(case.model, method=method))
        assert len(caught) == (not result.converged)
        posterior = case.model.posterior(method=method)
        assert posterior.mean.isfinite().all() and posterior.stddev.isfinite().all()
    assert "nan" not in str(result).split()
    if kind == "no noise":
        assert "cannot be told from zero" in result.notes[0]
        return
    assert result.converged == (kind in WELL_POSED), result
    if result.converged:
        assert_close(posterior.mean, case.posterior()[0], 1e-6)


@pytest.mark.parametrize("has_matmat", [True, False])
def test_scipy_operator_is_given_whole_blocks_if_it_takes_them(has_matmat):
    shapes = set()

    def product(matrix):
        return lambda x: shapes.add(x.shape[1:]) or matrix @ x

    names = {"matvec": A, "rmatvec": A.T} | ({"matmat": A, "rmatmat": A.T} if has_matmat else {})
    operator = scipy.sparse.linalg.LinearOperator(
        A.shape, dtype=float, **{k: product(x) for k, x in names.items()}
    )
    assert_close(answer(operator), answer())
    assert (12,) in shapes if has_matmat else shapes == {()}
