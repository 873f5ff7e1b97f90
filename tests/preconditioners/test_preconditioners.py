import cases
import dense
import numpy as np
import pytest
import scipy.sparse
import torch
from dense import assert_close
from scipy.spatial import KDTree

import torch_saa as saa
from torch_saa._domains.points import Points
from torch_saa._operators.composite import Kronecker
from torch_saa._operators.matrices import Sparse
from torch_saa._operators.neighbors import coarse_to_fine
from torch_saa._planning.candidates import scores
from torch_saa._planning.cost_model import Prediction
from torch_saa._preconditioners.bases import interpolation, projection_of
from torch_saa._preconditioners.local_signal import FromKernel, short_rows

GRID = saa.Grid((12, 17), cases.BOUNDS)


def system_of(A, prior=None, **options):
    prior = prior or saa.MaternPrior(GRID, variance=1, lengthscale=0.8)
    return saa.InverseModel(A, dense.normal(0, A.shape[0]), prior, **options).system()


def projected(basis, A, prior=None):
    return projection_of(basis, system_of(A, prior))


@pytest.mark.parametrize(
    ("basis", "degree"),
    [(saa.SplineBasis((4, 6)), 1), (saa.SplineBasis(6, degree=3), 3), (saa.ChebyshevBasis(5), 4)],
)
@pytest.mark.parametrize("domain", [GRID, Points(dense.uniform(0, 50, 2))], ids=["grid", "points"])
def test_basis_interpolates_polynomials_of_its_degree(basis, degree, domain):
    matrix, nodes = interpolation(basis, [domain])
    points = domain.points
    at_nodes = torch.from_numpy((1 + nodes).prod(1) ** degree)
    assert_close(matrix @ at_nodes, (1 + points).prod(1) ** degree)


@pytest.mark.parametrize("basis", [saa.ChebyshevBasis((3, 4)), saa.SplineBasis((7, 9))], ids=str)
def test_factor_inverts_the_surrogate(basis):
    A, noise = cases.rays(GRID, 25), 0.01 + dense.uniform(0, 25)
    U, nodes = interpolation(basis, [GRID])
    seen = A @ U.to_dense()
    surrogate = seen @ dense.matern(torch.from_numpy(nodes), 1.5, 0.8) @ seen.T + noise.diag()

    factor = basis.factor(system_of(A, likelihood=saa.GaussianNoise(1.0, weights=noise)))
    G = factor.times(dense.identity(25))
    assert_close(factor.t_times(dense.identity(25)), G.T)
    assert_close(G.T @ G, torch.linalg.inv(surrogate))
    assert_close(factor.logdet, torch.logdet(surrogate))
    assert_close(torch.linalg.slogdet(G)[1], -factor.logdet / 2)


def test_splines_stay_sparse_and_drop_untouched_nodes():
    starts = np.column_stack([np.linspace(0, 0.3, 30), np.full(30, 1)])
    A = saa.straight_rays(GRID, starts, np.add(starts, [0, 0.2]))
    basis = saa.SplineBasis((12, 17))
    assert projected(basis, A).rank == A.to_dense().any(0).sum()
    assert isinstance(projected(basis, cases.rays(GRID, 40)).operator, Sparse)


def test_space_time_basis_is_never_formed():
    A = saa.per_frame(cases.rays(GRID, 10), 8)
    projection = projected(
        saa.ChebyshevBasis((3, 4, 4)),
        A,
        saa.KroneckerPrior(*map(saa.MaternPrior, (saa.Grid(8), GRID))),
    )
    assert isinstance(projection.operator, Kronecker)
    assert projection.rank == 48


@pytest.mark.parametrize("build", [cases.image_with_gaps, cases.static])
def test_whitener_with_every_neighbour_whitens(build):
    """Exactly from the kernel; from d draws, to within the edges of Marchenko and Pastur's law."""
    case = build()
    rows, from_draws = len(case.data), build is cases.static
    with torch.no_grad():
        factor = saa.SparseWhitener(neighbors=rows).factor(case.model.system())
        G = factor.times(dense.identity(rows))
        values = torch.linalg.eigvalsh(G @ case.psi() @ G.T)
    assert_close(factor.logdet, -2 * torch.linalg.slogdet(G)[1])
    assert values.log().abs().max() < (-2.2 * np.log(1 - 12**-0.5) if from_draws else 1e-8)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_every_prefix_of_the_coarse_to_fine_order_covers_the_points(dim):
    points = dense.uniform(0, 3000, dim).numpy().repeat(2, axis=0)
    order = coarse_to_fine(points)
    assert sorted(order) == list(range(len(points)))
    for side in (2, 4, 8):
        # So many points fill each cell of a lattice, and a few more the cells at its far edges.
        distances = KDTree(points[order[: (side + 1) ** dim]]).query(points, p=np.inf)[0]
        assert distances.max() <= 1 / side


def differences(size):
    """Each row subtracts one unknown from another, and some rows are shorter than that."""
    A = np.eye(size)[::2] - np.eye(size, k=3)[::2]
    return scipy.sparse.csr_array(A * np.arange(1, len(A) + 1)[:, None])


@pytest.mark.parametrize("frames", [1, 3])
@pytest.mark.parametrize("kind", ["differences", "interpolation"])
@torch.no_grad()
def test_whitener_of_short_rows_comes_from_the_kernel(kind, frames):
    grid = saa.Grid((40, 45))
    if kind == "differences":
        A = differences(len(grid))[-20:]
    else:
        A = saa.interpolation(grid, 0.1 + 0.8 * dense.uniform(0, 20, 2))
    prior = saa.MaternPrior(grid, 1.5, variance=1, lengthscale=0.8)
    Q = dense.matern(grid.points, 1.5, 0.8)
    matrix = torch.as_tensor(A.toarray()) if kind == "differences" else A.to_dense()
    signal = matrix @ Q @ matrix.T
    if frames > 1:
        times = saa.Grid(frames)
        prior = saa.KroneckerPrior(saa.MaternPrior(times, 0.5, lengthscale=0.5), prior)
        A, signal = (
            saa.per_frame(A, frames),
            torch.kron(dense.matern(times.points, 0.5, 0.5), signal),
        )
    system = system_of(A, prior, noise=0.01)
    before, identity = system.workspace.products, dense.identity(len(signal))
    rows = short_rows(system)
    found = FromKernel(system, rows)(torch.arange(len(signal))[None])[0]
    assert_close(found, signal, 1e-7)
    G = saa.SparseWhitener().factor(system).times(identity)
    # Whichever its neighbours, each datum's residual is scaled to the variance 1.
    assert_close((G @ (signal + 0.01 * identity) @ G.T).diagonal(), identity.diagonal(), 1e-3)
    assert system.workspace.products == before


def test_whitener_under_a_basis_does_better_than_either():
    problem = saa.problems.deblurring(24, 1.0)
    prior = saa.MaternPrior(problem.grid, 0.5, variance=0.1, lengthscale=1)
    model, basis = (
        saa.InverseModel(problem.operator, problem.data, prior, noise=1e-4),
        saa.SplineBasis(6),
    )
    kinds = saa.SparseWhitener(neighbors=8, basis=basis), saa.SparseWhitener(neighbors=8), basis
    both, *others = (
        cases.objective_of(model, method="slq", preconditioner=x).estimate().iterations
        for x in kinds
    )
    assert both < min(others)


@torch.no_grad()
def test_renewed_whitener_follows_the_variance_without_new_draws():
    model, whitener = cases.static().model, saa.SparseWhitener(neighbors=5)
    workspace = model.system().workspace
    first = whitener.factor(model.system())
    model.prior.variance = 9 * model.prior.variance
    before = workspace.products
    rescaled = first.renewed(model.system()).logdet
    assert workspace.products - before == 2
    assert_close(rescaled, whitener.factor(model.system()).logdet, 1e-5)


@pytest.mark.parametrize(("std_error", "best"), [(1, 1), (100, 0)])
def test_a_smaller_error_is_not_worth_much_time_where_f_is_rough_anyway(std_error, best):
    fast, accurate = Prediction(1, std_error, 1), Prediction(2, std_error / 100, 2)
    assert np.argmin(scores([fast, accurate])) == best
