"""Lanczos on matrices with a chosen spectrum."""

import dense
import numpy as np
import pytest
import torch
from dense import assert_close

from torch_saa._linalg.lanczos import InnerProduct, lanczos


def with_spectrum(values):
    """f ↦ f(matrix), for a matrix with these eigenvalues."""
    basis = torch.linalg.qr(dense.normal(0, len(values), len(values)))[0]
    return lambda function=np.positive: basis * torch.from_numpy(function(values)) @ basis.T


def run(matrix, starts, power=-0.5, tolerances=0.0, max_steps=500, overlap=0.0):
    count = starts.shape[1]
    return lanczos(
        lambda x: matrix @ x,
        starts,
        powers=[power] * count,
        tolerances=np.broadcast_to(tolerances, count).tolist(),
        max_steps=max_steps,
        tolerable_overlap=overlap,
    )


def forms(matrix, starts):
    return (starts * (matrix @ starts)).sum(0).numpy()


@pytest.mark.parametrize("power", [-1, -0.5, 0.5])
def test_full_depth_equals_the_dense_function(power):
    of, starts = with_spectrum(np.geomspace(1e-3, 1e2, 20)), dense.normal(1, 20, 3)
    result = run(of(), starts, power)
    assert result.converged
    assert_close(result.log_forms, forms(of(np.log), starts))
    assert_close(result.vectors, of(lambda x: x**power) @ starts)


def test_a_revised_run_goes_on_where_it_paused():
    of, starts = with_spectrum(np.geomspace(1, 1e3, 200)), dense.normal(1, 200, 3)
    matrix, exact, errors, products = of(), of(np.reciprocal) @ starts, [], []
    tolerances = [1.0, 1e-3, 1e-7]

    def product(columns):
        products.append(columns.shape[1])
        return matrix @ columns

    def revise(found):
        errors.append(forms(matrix, found - exact).max())
        return np.full(3, tolerances[len(errors)]) if len(errors) < len(tolerances) else None

    options = {"max_steps": 500, "tolerable_overlap": 0, "revise": revise}
    result = lanczos(product, starts, powers=[-1] * 3, tolerances=[1.0] * 3, **options)
    assert result.converged and (np.array(errors) < tolerances).all()
    assert forms(matrix, result.vectors - exact).max() == pytest.approx(errors[-1], rel=1e-6)
    assert len(products) == run(matrix, starts, -1, tolerances[-1]).steps.max()


@pytest.mark.parametrize("overlap", [0, 1e-10, np.inf])
def test_each_column_stops_at_its_own_tolerance(overlap):
    of, starts = with_spectrum(np.geomspace(1, 1e3, 200)), dense.normal(1, 200, 3)
    tolerances = np.array([1, 1e-2, 1e-6])
    result = run(of(), starts, tolerances=tolerances, overlap=overlap)
    assert result.steps[0] < result.steps[1] < result.steps[2] < 200
    assert (np.abs(result.log_forms - forms(of(np.log), starts)) < tolerances).all()


def test_reorthogonalising_on_demand_saves_as_many_steps_as_always():
    of, starts = with_spectrum(1 + 1e8 / np.arange(1, 301) ** 4), dense.normal(1, 300, 2)
    always, on_demand, never = (
        run(of(), starts, -1, 1e-8, max_steps=5000, overlap=x) for x in (0, 1e-10, np.inf)
    )
    assert on_demand.steps.max() <= always.steps.max() + 1 < never.steps.min() / 3
    assert_close(on_demand.vectors, of(np.reciprocal) @ starts, 1e-4)


def test_breakdown_is_clean():
    of, starts = with_spectrum(np.full(10, 3.0)), dense.normal(1, 10, 2)
    starts[:, 1] = 0
    result = run(of(), starts, power=-1)
    assert result.steps.tolist() == [1, 0]
    assert_close(result.vectors, starts / 3)


def test_running_out_of_steps_is_reported():
    of = with_spectrum(np.geomspace(1, 1e4, 50))
    assert not run(of(), dense.normal(1, 50, 2), tolerances=1e-6, max_steps=4).converged


def test_indefinite_matrix_is_refused():
    with pytest.raises(ValueError, match="not positive definite"):
        run(with_spectrum(np.linspace(-1, 3, 12))(), dense.normal(1, 12, 1))


@pytest.mark.parametrize("power", [-1, -0.5])
def test_an_inner_product_stands_for_a_factor_on_both_sides(power):
    of, starts = with_spectrum(np.geomspace(0.5, 50, 20)), dense.normal(1, 20, 3)
    G = dense.identity(20) + dense.normal(2, 20, 20) / 10
    matrix = G.inverse() @ of() @ G.inverse().T
    result = lanczos(
        lambda x: matrix @ x,
        G.inverse() @ starts,
        powers=[power] * 3,
        tolerances=[0] * 3,
        max_steps=500,
        tolerable_overlap=0,
        inner_product=InnerProduct(lambda x: G.T @ G @ x, G.T @ starts),
    )
    assert_close(result.log_forms, forms(of(np.log), starts))
    assert_close(result.vectors, G.T @ of(lambda x: x**power) @ starts)
