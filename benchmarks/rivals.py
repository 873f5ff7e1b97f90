"""Other tools on `problems.ct` and `problems.deblurring`. Needs the `rivals` extra.

NIFTy and LSQR are told the noise level. Times are CPU seconds, and include any compilation.
"""

import time

import common
import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, lsqr

import torch_saa as saa

SIZE, DRAWS = 128, 50


def blur_matrix(problem):
    """The blur along one axis."""
    first_row = problem.operator @ torch.eye(SIZE**2, SIZE, dtype=torch.float64)
    return (first_row[:SIZE] / first_row[0, 0].sqrt()).numpy()


def as_scipy(problem):
    if torch.is_tensor(A := problem.operator):
        return scipy.sparse.csr_array((A.values().numpy(), A.indices().numpy()), shape=A.shape)
    band = blur_matrix(problem)

    def blur(x):
        return (band @ x.reshape(SIZE, SIZE) @ band).ravel()

    return LinearOperator(A.shape, blur, blur, dtype=float)


# Each tool yields its image, and then any standard deviations.


def torch_saa(problem):
    model = saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(problem.grid, 0.5))
    saa.fit(model)
    posterior = model.posterior(num_samples=DRAWS)
    yield posterior.mean.numpy()
    yield posterior.stddev.numpy()


def lsqr_scan(problem):
    """Ten weights on first differences, and the one whose misfit is nearest to the noise."""
    A, data = as_scipy(problem), problem.data.numpy()
    step, same = (
        scipy.sparse.eye_array(SIZE - 1, SIZE, k=1) - scipy.sparse.eye_array(SIZE - 1, SIZE),
        scipy.sparse.eye_array(SIZE),
    )
    D = scipy.sparse.vstack([scipy.sparse.kron(step, same), scipy.sparse.kron(same, step)]).tocsr()
    rows, transposes = len(data), (A.T, D.T.tocsr())

    def solve(weight):
        stacked = LinearOperator(
            (rows + D.shape[0], SIZE**2),
            lambda x: np.concatenate([A @ x, weight * (D @ x)]),
            lambda y: transposes[0] @ y[:rows] + weight * (transposes[1] @ y[rows:]),
        )
        return lsqr(stacked, np.concatenate([data, np.zeros(D.shape[0])]), iter_lim=2000)[0]

    images = [solve(x) for x in problem.noise**0.5 * np.geomspace(1, 300, 10)]
    yield min(images, key=lambda x: abs(np.log(np.mean((A @ x - data) ** 2) / problem.noise)))


def wiener(problem):
    """For a periodic convolution only. The deviations are those of its own Gibbs samples."""
    from skimage.restoration import uft, unsupervised_wiener  # noqa: PLC0415

    taps, samples = blur_matrix(problem)[SIZE // 2, SIZE // 2 - 8 : SIZE // 2 + 9], []
    options = {"callback": lambda x: samples.append(uft.uirfft2(x)), "min_num_iter": DRAWS + 15}
    image = problem.data.view(SIZE, SIZE).numpy()
    yield unsupervised_wiener(image, np.outer(taps, taps), user_params=options, clip=False, rng=0)[
        0
    ].ravel()
    yield np.std(samples[15:], axis=0).ravel()


def nifty(problem):
    """Its Matérn field, with 12 MGVI iterations of 2 sample pairs. Its demo's settings diverge."""
    import jax  # noqa: PLC0415

    jax.config.update("jax_enable_x64", True)
    import nifty.re as jft  # noqa: PLC0415
    from jax.experimental.sparse import BCOO  # noqa: PLC0415

    maker = jft.CorrelatedFieldMaker("")
    maker.set_amplitude_total_offset(0.2, (0.3, 0.1))
    maker.add_fluctuations_matern(
        (SIZE,) * 2,
        1 / SIZE,
        (0.3, 0.3),
        (3.0, 3.0),
        (-3.0, 0.5),
        True,
        non_parametric_kind="power",
    )
    field, is_sparse = maker.finalize(), torch.is_tensor(problem.operator)
    A = BCOO.from_scipy_sparse(as_scipy(problem).tocoo()) if is_sparse else blur_matrix(problem)
    forward = jft.Model(
        lambda x: A @ field(x).ravel() if is_sparse else (A @ field(x) @ A).ravel(), init=field.init
    )
    likelihood = jft.Gaussian(
        jax.numpy.asarray(problem.data.numpy()), lambda x: x / problem.noise
    ).amend(forward)
    keys, sampling = (
        jax.random.split(jax.random.PRNGKey(0), 2 + DRAWS),
        {"absdelta": 1e-5 * SIZE**2, "maxiter": 2000},
    )
    samples, _ = jft.optimize_kl(
        likelihood,
        0.1 * jft.Vector(likelihood.init(keys[0])),
        key=keys[1],
        n_total_iterations=12,
        n_samples=2,
        point_estimates=("zeromode",),
        constants=lambda step: ("scale", "cutoff", "loglogslope") if step == 0 else (),
        sample_mode="linear_resample",
        draw_linear_kwargs={"cg_name": None, "cg_kwargs": sampling},
        kl_kwargs={"minimize_kwargs": {"xtol": 1e-6, "maxiter": 5, "cg_kwargs": {"miniter": 50}}},
    )
    yield np.mean([field(x) for x in samples], axis=0).ravel()
    draw = jax.jit(
        lambda key: jft.draw_linear_residual(
            likelihood,
            samples.pos,
            key,
            point_estimates=("zeromode",),
            cg=jft.static_cg,
            cg_kwargs=sampling,
        )[0]
    )
    yield np.std([field(samples.pos + draw(key)) for key in keys[2:]], axis=0).ravel()


def row(tool, name):
    torch.set_num_threads(1)
    problem = getattr(saa.problems, name)(SIZE)
    truth, stages, start = problem.truth.numpy(), tool(problem), time.process_time()
    image, first = next(stages), time.process_time() - start
    deviations, second = next(stages, None), time.process_time() - start
    error = f"{np.linalg.norm(image - truth) / np.linalg.norm(truth):.3f}"
    spread = (
        ("", "")
        if deviations is None
        else (f"{second:.1f}", f"{np.mean(abs(image - truth) < 1.96 * deviations):.0%}")
    )
    return tool.__name__, error, f"{first:.1f}", *spread


HEADER = ("Tool", "Relative error", "Seconds to the image", "With deviations", "95 % coverage")


def ct(args):
    """CT"""
    common.table(HEADER, (common.isolated(row, x, "ct") for x in (torch_saa, lsqr_scan, nifty)))


def deblurring(args):
    """Deblurring"""
    tools = (torch_saa, lsqr_scan, wiener, nifty)
    common.table(HEADER, (common.isolated(row, x, "deblurring") for x in tools))


if __name__ == "__main__":
    common.run(__doc__, ct, deblurring)
