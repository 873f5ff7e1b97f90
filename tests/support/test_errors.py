"""Each mistake gets an error that names the cause and the cure."""

import subprocess
import sys

import cases
import dense
import gpytorch
import numpy as np
import pytest
import scipy.sparse
import torch
from cases import objective_of

import torch_saa as saa

GRID = saa.Grid((3, 4))
A, DATA = dense.uniform(0, 5, 12).numpy(), dense.normal(1, 5).numpy()


def model(A=A, data=DATA, prior=None, **options):
    return saa.InverseModel(A, data, prior or saa.MaternPrior(GRID), **options)


def functions(rmatvec=lambda y: A.T @ y.numpy(), matvec=lambda x: A @ x.numpy()):
    return saa.FunctionOperator(matvec, rmatvec, A.shape)


def spoiled(array, value):
    array = array.astype(type(value))
    array.flat[2] = value
    return array


VALUE_ERRORS = {
    r"shape \(4, 12\)": lambda: model(data=DATA[:4]),
    "looks transposed": lambda: model(A.T),
    "vector, column or row": lambda: model(data=np.ones((5, 2))),
    "A must be finite, but has 1": lambda: model(spoiled(A, np.nan)),
    "A must be finite": lambda: model(scipy.sparse.csr_array(spoiled(A, np.inf))),
    "data must be finite": lambda: model(data=spoiled(DATA, np.inf)),
    "all are NaN": lambda: model(data=DATA * np.nan, drop_missing=True),
    "A is complex": lambda: model(torch.from_numpy(spoiled(A, 1j))),
    "data is complex": lambda: model(data=spoiled(DATA, 1j)),
    "A is zero": lambda: model(0 * A),
    "is 2 times the adjoint": lambda: model(functions(lambda y: 2 * A.T @ y.numpy())),
    "is not the adjoint": lambda: model(functions(lambda y: A.T[::-1] @ y.numpy())),
    "rmatvec must map shape": lambda: model(functions(lambda y: y)),
    "noise variance must be positive": lambda: model(noise=0),
    "variance must be positive": lambda: saa.MaternPrior(GRID, variance=-1),
    "nu must be positive": lambda: saa.MaternPrior(GRID, 0),
    "without ard=True": lambda: saa.MaternPrior(GRID, lengthscale=[1, 2]),
    "one of 'zero', 'constant'": lambda: saa.MaternPrior(GRID, mean="linear"),
    "each of the 12 unknowns": lambda: saa.MaternPrior(GRID, mean=[1, 2]),
    "weights must have one entry": lambda: model(likelihood=saa.GaussianNoise(weights=[1, 2])),
    "needs the variance": lambda: model(likelihood=saa.GaussianNoise(fixed=True)),
    "one of 'auto', 'slq', 'exact'": lambda: objective_of(model(), method="cg"),
    "preconditioner": lambda: objective_of(model(), preconditioner="jacobi"),
    "num_probes must be at least 2": lambda: objective_of(model(), num_probes=1),
    "must be model.likelihood": lambda: saa.SAAMarginalLogLikelihood(saa.GaussianNoise(), model()),
    "each of the 2 axes": lambda: objective_of(
        model(), method="slq", preconditioner=saa.SplineBasis((2, 2, 2))
    ).estimate(),
    "linearly dependent": lambda: saa.fit(
        model(prior=saa.MaternPrior(GRID, mean=saa.DriftMean(np.ones((12, 2)))))
    ),
    "L must have 12 columns": lambda: model().posterior().predict(np.ones((2, 5))),
    "1 to 3 axes": lambda: saa.Grid((2, 2, 2, 2)),
    "mask must have the grid's shape": lambda: saa.Grid((2, 3), mask=np.ones((3, 2))),
    r"both have shape \(m, 2\)": lambda: saa.straight_rays(GRID, np.ones((2, 3)), np.ones((2, 3))),
    "same number of columns": lambda: saa.per_frame([A, A.T]),
    "Draw fewer": lambda: model().posterior().sample(10**14),
    "num_probes=100000000000000 needs": lambda: objective_of(model(), num_probes=10**14),
    "Use products with it": lambda: saa.per_frame(A, 10**7).to_dense(),
    "float16 is not supported": lambda: model().half(),
    "columns swapped": lambda: saa.SpherePoints([120, 130], [-30, -20]),
    "bounds has a latitude": lambda: saa.SphereGrid((3, 4), ((110, 150), (-40, -10))),
    "antipodal ends": lambda: saa.great_circles(saa.SphereGrid((3, 4)), (10, 20), (-10, -160)),
    "outside the grid": lambda: model().posterior().at([[0.5, 1.2]]),
    "among masked cells": lambda: saa.interpolation(saa.Grid(4, mask=[1, 0, 0, 1]), [0.5]),
    r"locations must have shape \(k, 2\)": lambda: saa.interpolation(GRID, np.ones((4, 3))),
    "block 'b' has 3 unknowns": lambda: model(
        prior=saa.BlockPrior(a=saa.MaternPrior(GRID), b=saa.IndependentPrior(3))
    ),
    "Leave out ard=True": lambda: saa.MaternPrior(saa.SphereGrid((3, 4)), ard=True),
    "scale must hold": lambda: saa.MaternPrior(GRID, scale=[1, 2]),
    "have no blocks": lambda: model().posterior().block("field"),
    "not symmetric": lambda: saa.GaussianNoise(covariance=np.tril(np.ones((3, 3)))),
    "covariance is not positive definite": lambda: saa.GaussianNoise(covariance=[[1, 2], [2, 1]]),
    "cut to a band": lambda: saa.GaussianNoise(covariance=scipy.sparse.csr_array([[1, 2], [2, 1]])),
    "coordinates must have one entry": lambda: model(likelihood=saa.CorrelatedNoise([1, 2])),
    "takes all the data": lambda: saa.cross_validate(model(), np.zeros(5)),
    "a label for each of the 5": lambda: saa.cross_validate(model(), [0, 1]),
    "torchrun": lambda: model(distributed=True),
}

TYPE_ERRORS = {
    "FunctionOperator": lambda: model(lambda x: x),
    "Use great_circles": lambda: saa.straight_rays(saa.SphereGrid((3, 4)), (0, 0), (1, 1)),
    "real numbers": lambda: model(data=list("abcde")),
    "prior must be": lambda: model(prior=gpytorch.kernels.RBFKernel()),
    "must be an integer": lambda: objective_of(model(), num_probes=2.5),
    "None or a basis": lambda: objective_of(model(), preconditioner=20),
    "a model or its marginal likelihood": lambda: saa.fit(GRID),
}


@pytest.mark.parametrize("message", VALUE_ERRORS)
def test_wrong_values(message):
    with pytest.raises(ValueError, match=message):
        VALUE_ERRORS[message]()


@pytest.mark.parametrize("message", TYPE_ERRORS)
def test_wrong_types(message):
    with pytest.raises(TypeError, match=message):
        TYPE_ERRORS[message]()


def test_dot_test_can_be_turned_off():
    doubled = functions(lambda y: 2 * A.T @ y.numpy())
    assert model(doubled, check_adjoint=False)().mean.shape == (5,)


@pytest.mark.parametrize("value", [0, -1, np.nan, [1, 2]])
def test_bad_value_leaves_the_model_as_it_was(value):
    built = model()
    before = built.hyperparameters()
    for owner, name in ((built, "noise"), (built.prior, "variance"), (built.prior, "lengthscale")):
        with pytest.raises(ValueError, match=name):
            setattr(owner, name, value)
    assert built.hyperparameters() == before


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_operator_that_turns_to_nan_part_way(method):
    factors = iter([])
    built = model(functions(matvec=lambda x: next(factors, 1) * A @ x.numpy()))
    factors = iter([1, 1, 1, np.nan])
    with pytest.raises(ValueError, match="matvec must be finite"):
        objective_of(built, method=method).estimate()


def test_memory_limit_is_stated_and_can_be_raised():
    with pytest.raises(ValueError, match=r"memory limit of .* memory_limit=bytes"):
        objective_of(
            cases.static(300, (20, 20), memory_limit=2**20).model, method="exact"
        ).estimate()
    assert objective_of(
        cases.static(300, (20, 20), memory_limit=2**24).model, method="exact"
    ).estimate()


HUGE_REQUESTS = """
import resource, numpy as np, pytest, scipy.sparse, torch_saa as saa
resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, 6 * 2**30))
m, grid = 10**5, saa.Grid((200, 200))
A = scipy.sparse.csr_array((np.ones(m), np.arange(m) % 40_000, np.arange(m + 1)))
for limit, words in ((2**32, "limit of 4 GiB"), (1e30, "ulimit -v")):
    model = saa.InverseModel(A, np.sin(np.arange(m)), saa.MaternPrior(grid), memory_limit=limit)
    for options in ({"method": "exact"}, {"preconditioner": saa.ChebyshevBasis(500)}):
        with pytest.raises(ValueError, match=words):
            saa.fit(saa.SAAMarginalLogLikelihood(model.likelihood, model, **options))
"""


@pytest.mark.skipif(sys.platform != "linux" or torch.version.cuda, reason="limits address space")
def test_huge_requests_are_refused_under_a_process_limit():
    done = subprocess.run([sys.executable, "-c", HUGE_REQUESTS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("entries", [[[-0.01, 0], [0, 1]], [[1e-9, 2e-9], [2e-9, 1e-9]]])
def test_a_large_covariance_with_one_bad_block_is_refused(form, entries):
    lags = np.abs(np.subtract.outer(*[np.arange(3100.0)] * 2))
    covariance = (1 - lags / 400).clip(0)
    covariance[3:5] = covariance[:, 3:5] = 0
    covariance[3:5, 3:5] = entries
    with pytest.raises(ValueError, match="covariance must be positive semidefinite"):
        saa.CovariancePrior(form(covariance))


@pytest.mark.parametrize("dispersion", [1e-12, 1e-7])
@pytest.mark.parametrize("variance", [None, 1])
def test_counts_that_say_nothing_name_their_dispersion(dispersion, variance):
    noise = saa.NegativeBinomialNoise(dispersion)
    built = model(
        np.eye(12),
        np.arange(12),
        saa.MaternPrior(GRID, variance=variance),
        likelihood=noise,
        link="exp",
    )
    with pytest.raises(ValueError, match=f"dispersion = {dispersion:g}"):
        built.posterior().mean.sum()
