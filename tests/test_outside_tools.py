"""The real deepinv, Pyro and SimPEG, where the `ecosystem` extra is installed."""

import re
from pathlib import Path

import dense
import gpytorch
import numpy as np
import pytest
import torch
from dense import assert_close

import torch_saa as saa


@pytest.mark.parametrize("kind", ["blur", "inpainting", "tomography", "mri"])
def test_deepinv_physics_against_dense_algebra(kind):
    physics = pytest.importorskip("deepinv").physics
    mask, channels = (dense.uniform(0, 8, 8) < 0.6).float(), 1 + (kind == "mri")
    given = {
        "blur": lambda: physics.Blur(torch.ones(1, 1, 3, 3) / 9, padding="circular"),
        "inpainting": lambda: physics.Inpainting((1, 8, 8), mask=mask[None]),
        "tomography": lambda: physics.Tomography(angles=6, img_width=8, normalize=False),
        "mri": lambda: physics.MRI(mask=mask, img_size=(8, 8)),
    }[kind]()
    shape, grid = (1, channels, 8, 8), saa.Grid((8, 8))
    A = given.A(torch.eye(64 * channels).view(-1, *shape[1:])).flatten(1).T.double()
    data = given.A(dense.normal(1, *shape).float())
    space = saa.MaternPrior(grid, variance=1, lengthscale=0.3, mean="zero")
    prior = saa.KroneckerPrior(saa.IndependentPrior(2), space) if kind == "mri" else space
    model = saa.InverseModel(saa.AutogradOperator(given, shape), data, prior, noise=0.1)
    Q = torch.block_diag(*[dense.matern(grid.points, 1.5, 0.3)] * channels)
    weights = torch.linalg.solve(
        A @ Q @ A.T + 0.1 * dense.identity(len(A)), data.flatten().double()
    )
    assert_close(model.posterior().mean, Q @ A.T @ weights, 1e-3)


def test_nuts_survives_a_length_near_zero():
    pyro = pytest.importorskip("pyro")
    prior = saa.MaternPrior(saa.Grid(15), variance=1, mean="zero")
    kernel = prior.covar_module.base_kernel
    wide = gpytorch.priors.LogNormalPrior(torch.tensor(-400.0).double(), 30.0)
    kernel.register_prior("lengthscale_prior", wide, "lengthscale")
    model = saa.InverseModel(np.eye(15), dense.normal(0, 15), prior, noise=0.1)

    def joint():
        sampled = model.pyro_sample_from_prior()
        mll = saa.SAAMarginalLogLikelihood(sampled.likelihood, sampled)
        pyro.factor("data", 15 * mll(sampled(), sampled.train_targets))

    pyro.set_rng_seed(0)
    nuts = pyro.infer.NUTS(joint, max_tree_depth=3)
    chain = pyro.infer.MCMC(nuts, num_samples=20, warmup_steps=20, disable_progbar=True)
    chain.run()
    (lengths,) = chain.get_samples().values()
    assert lengths.min() < 1e-30


def test_the_manuals_wrapper_on_a_simpeg_sounding():
    simpeg = pytest.importorskip("simpeg")
    dc = pytest.importorskip("simpeg.electromagnetics.static.resistivity")
    page = (Path(__file__).parents[1] / "docs" / "nonlinear.md").read_text()
    names = {"saa": saa}
    exec(re.search(r"from scipy.sparse.linalg.*?\n\n\ngrid", page, re.DOTALL)[0][:-4], names)
    sources = [
        dc.sources.Dipole(
            [dc.receivers.Dipole([-a / 2, 0, 0], [a / 2, 0, 0], data_type="apparent_resistivity")],
            [-1.5 * a, 0, 0],
            [1.5 * a, 0, 0],
        )
        for a in np.geomspace(2, 150, 25)
    ]
    simulation = dc.Simulation1DLayers(
        survey=dc.Survey(sources),
        rhoMap=simpeg.maps.IdentityMap(nP=20),
        thicknesses=np.full(19, 4.0),
    )
    grid = saa.Grid(20, [(0, 80)])
    truth = 100 * np.exp(-np.sin(grid.points[:, 0].numpy() / 15))
    data = simulation.dpred(truth) + 0.5 * dense.normal(0, 25).numpy()
    model = saa.InverseModel(names["wrap"](simulation, 25), data, saa.MaternPrior(grid), link="exp")
    assert saa.fit(model).converged
    latent = model.posterior().latent
    assert ((latent.mean - np.log(truth)).abs() < 3 * latent.stddev).all()
    assert latent.stddev[0] < 0.05
