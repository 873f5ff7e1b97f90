"""However a large A is stored, its results are those of the plain matrix."""

import cases
import dense
import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import torch
from cases import objective_of
from dense import assert_close

import torch_saa as saa
from torch_saa._operators import forward, large
from torch_saa._operators.dct import Cosine
from torch_saa._planning.plan import Request
from torch_saa._posterior.solves import Solves
from torch_saa._preconditioners.cosine import CosineWhitener
from torch_saa._solvers import slq as lanczos
from torch_saa._support.errors import IndefiniteError

GRID = saa.Grid((6, 9), cases.BOUNDS)
MATRIX = cases.rays(GRID, 70).to_dense().float().numpy()
DATA = cases.observe(torch.from_numpy(MATRIX).double(), GRID.points)


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(forward, "LARGE_ENTRIES", 100)
    monkeypatch.setattr(large, "_BLOCK", 300)


def mapped(array, folder, mode="r"):
    np.save(folder / "A.npy", array)
    return np.load(folder / "A.npy", mmap_mode=mode)


FORMS = {
    "single": lambda x, _: x,
    "double": lambda x, _: torch.from_numpy(x).double(),
    "sparse single": lambda x, _: scipy.sparse.csr_array(x),
    "sparse double": lambda x, _: scipy.sparse.coo_array(x.astype(float)),
    "mapped": mapped,
    "mapped by columns": lambda x, folder: mapped(np.asfortranarray(x.astype(">f8")), folder),
}


@pytest.mark.sweep
@pytest.mark.parametrize("gap", [None, 11])
@pytest.mark.parametrize("form", FORMS)
def test_storage_changes_no_result(form, gap, tmp_path):
    given, data = MATRIX.copy(), DATA.clone()
    if gap:
        given[gap], data[gap] = np.nan, np.nan
    prior = saa.MaternPrior(GRID, variance=0.7, lengthscale=0.9)
    model = saa.InverseModel(FORMS[form](given, tmp_path), data, prior, drop_missing=True)
    A = torch.from_numpy(MATRIX).double()[~data.isnan()]
    case = cases.Case(model, A, lambda: cases.matern_of(prior), lambda: model.noise)
    for mll in (
        objective_of(model, method="exact"),
        cases.orthogonal_slq(model, preconditioner=saa.SplineBasis(4)),
    ):
        found = mll.estimate().objective
        assert_close(found, case.objective(), 1e-9)
        assert_close(case.gradient(found), case.gradient(case.objective()), 1e-7)
    assert saa.fit(objective_of(model, method="slq")).converged
    assert_close(model.posterior(method="slq").mean, case.posterior()[0], 1e-6)


def test_mapped_array_that_changes_is_refused(tmp_path):
    array = mapped(MATRIX + 1, tmp_path, "r+")
    model = saa.InverseModel(array, DATA, saa.MaternPrior(GRID))
    array *= 2
    with pytest.raises(ValueError, match="has changed"):
        saa.fit(model)


@pytest.mark.parametrize("shape", [(7,), (4, 6), (5, 1, 2)])
@pytest.mark.parametrize("by_torch", [False, True])
def test_cosine_transform(shape, by_torch):
    columns = dense.normal(0, np.prod(shape), 2)
    cosine = Cosine(columns[:0, 0], shape=shape)
    axes = range(len(shape))
    expected = scipy.fft.dctn(columns.view(*shape, 2).numpy(), norm="ortho", axes=axes)
    assert_close(cosine.times(columns.requires_grad_(by_torch)), expected.reshape(-1, 2))
    assert_close(cosine.t_times(cosine.times(columns)), columns)


@torch.no_grad()
@pytest.mark.parametrize("order", ["C", "F"])
def test_cosines_whiten_a_blur(order):
    grid = saa.Grid((14, 22), ((0, 1), (0, 2)), order=order)
    A = torch.exp(-((torch.cdist(grid.points, grid.points) / 0.09) ** 2))
    prior = saa.MaternPrior(grid, 0.5, variance=1, lengthscale=0.3)
    model = saa.InverseModel(A, cases.observe(A, grid.points), prior, noise=1e-2)
    factor = CosineWhitener().factor(model.system())
    G = factor.times(dense.identity(len(A)))
    psi = A @ cases.matern_of(prior) @ A.T + 1e-2 * dense.identity(len(A))
    assert_close(factor.logdet, -2 * torch.linalg.slogdet(G)[1])
    assert torch.linalg.cond(G @ psi @ G.T) < torch.linalg.cond(psi) / 1000


def test_solve_in_single_precision_is_corrected_to_its_tolerance():
    problem = saa.problems.ct(48, 30)
    prior = saa.MaternPrior(problem.grid, 0.5, variance=0.1, lengthscale=0.2, mean="zero")
    model = saa.InverseModel(problem.operator, problem.data, prior, noise=1e-4)
    exact = model.posterior(method="exact")
    assert ((model.posterior(method="slq").mean - exact.mean).abs() < 1e-3 * exact.stddev).all()


def test_a_run_that_fails_in_single_precision_is_repeated_in_double(monkeypatch):
    run, failures = lanczos.run_lanczos, []

    def in_double_only(*given, is_single=False, **options):
        if is_single:
            failures.append(options)
            raise IndefiniteError
        return run(*given, **options)

    monkeypatch.setattr(lanczos, "run_lanczos", in_double_only)
    monkeypatch.setattr("torch_saa._planning.workload._WORTH_SINGLE", 0)
    model = cases.static().model
    assert_close(model.posterior(method="slq").mean, model.posterior(method="exact").mean, 1e-6)
    assert failures


@torch.no_grad()
def test_a_preconditioner_that_amplifies_rounding_gets_double_precision(monkeypatch):
    monkeypatch.setattr("torch_saa._planning.workload._WORTH_SINGLE", 0)
    case = cases.static(60)
    values, vectors = torch.linalg.eigh(case.psi())

    def solved(least):
        """A solve under a preconditioner that leaves that least eigenvalue."""
        scales = (torch.from_numpy(np.geomspace(least, 1, 60)) / values).sqrt()

        class Given(saa.Preconditioner):
            def factor(self, system):
                return self.Factor(scales[:, None] * vectors.T, -2 * scales.log().sum())

        solver = Solves(case.model.system(), Request("slq", Given())).solver(2)
        data = vectors @ (values.sqrt()[:, None] * dense.normal(0, 60, 2))
        return solver.solve(data, 1e-2, lambda _, met: met)

    assert solved(0.5).statistics.dtype == torch.float32
    assert solved(1e-3).statistics.dtype is None


def test_one_breakdown_leaves_later_runs_in_single_precision(monkeypatch):
    run, precisions = lanczos.run_lanczos, []

    def failing_once(*given, is_single=False, **options):
        precisions.append(is_single)
        if len(precisions) == 1:
            raise IndefiniteError
        return run(*given, is_single=is_single, **options)

    monkeypatch.setattr(lanczos, "run_lanczos", failing_once)
    monkeypatch.setattr("torch_saa._planning.workload._WORTH_SINGLE", 0)
    assert saa.fit(cases.objective_of(cases.static().model, method="slq")).converged
    assert precisions[:3] == [True, False, True]


def test_memory_limit_holds_on_a_sphere_grid():
    grid = saa.SphereGrid((60, 120))
    with pytest.raises(ValueError, match="memory_limit"):
        saa.InverseModel(cases.arcs(grid, 5), np.ones(5), saa.MaternPrior(grid), memory_limit=1e7)
