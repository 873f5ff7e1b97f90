"""Preconditioned stochastic Lanczos quadrature, and the gradient that reuses its vectors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._linalg.lanczos import InnerProduct, LanczosResult, MatMul, Revise, lanczos
from .._operators.operator import Gradients, Operator
from .._support.arrays import column_dots, joined_columns
from .._support.errors import IndefiniteError
from .._system.workspace import Workspace
from .recurrence import Recurrence, Recurrences
from .solver import Solution, Solver, Statistics, Tighten

# From a number of rows and a tensor with the dtype and device to use, the (rows, N) probes.
Probes = Callable[[int, Tensor], Tensor]
# Hardly any run ends in fewer steps, so memory that holds fewer is refused at once.
_FEWEST_USEFUL_STEPS = 10
# Steps run in float32 if its rounding is below this share of the tolerance. The rounding is part of
# the stated error, which it then raises by at most a half.
_ROUNDING_SHARE = 0.5
# A pass of iterative refinement stops this factor above the rounding of float32, and counts as
# stalled if it cuts the residual by less. It is a round safety margin.
_MARGIN = 3.0
# The rounding of float32 is measured on a random vector. Where a poor preconditioner leaves
# eigenvalues that amplify it by more than this round factor, that measure cannot be trusted.
_MOST_GROWTH = 100.0
# The most bytes that the Lanczos vectors of a solve may take. It then restarts from its residual,
# which costs a few steps. The number is round, and small beside the default memory limit.
_RESTART_BYTES = 2**29


@dataclass(frozen=True)
class LanczosOptions:
    """The first four are as in `SAAMarginalLogLikelihood`.

    Attributes:
        tightening: The tolerance of the solve with the data, over `tolerance`. The gradient is
            linear in that solve's error, of which the tolerance bounds the square.
        budget: A run whose columns take more steps than this on average is abandoned.
        rounding: What float32 may add to a probe's estimate whatever the `tolerance`, in nats.
    """

    tolerance: float = 0.01
    max_steps: int = 2000
    reorthogonalize: bool | str = "auto"
    control_variate: bool = True
    tightening: float = 1e-4
    budget: float = math.inf
    rounding: float = 0.0

    def after(self, result: LanczosResult) -> LanczosOptions:
        """What is left of the limits for a run that takes over from one with this `result`."""
        steps = result.steps
        return replace(
            self, max_steps=self.max_steps - int(steps.max()), budget=self.budget - steps.mean()
        )


class LanczosSolver(Solver):
    """Runs Lanczos on G Ψ Gᵀ, for the system and the preconditioner's factor of `recurrences`."""

    def __init__(self, recurrences: Recurrences, probes: Probes, options: LanczosOptions) -> None:
        system, factor = recurrences.system, recurrences.factor
        self._system, self._factor, self._recurrences = system, factor, recurrences
        self._probes, self._options = probes, options
        is_controlled = options.control_variate and torch.is_grad_enabled()
        self._control_inputs = factor.control_inputs(system) if is_controlled else ()
        self.inputs = (*system.psi.representation(), *self._control_inputs)

    def solve(self, rhs: Tensor, tolerance: float, tighten: Tighten | None = None) -> Solution:
        """By iterative refinement: each pass starts from the true residual, in full precision."""
        factor, group, rows = self._factor, self._system.workspace.group, len(rhs)
        vectors, whitened, known = None, factor.times(rhs), np.zeros(rhs.shape[1])
        options, most_rounding = self._options, rows**0.5 / _MARGIN**3

        def going_on(found: Tensor) -> np.ndarray | None:
            nonlocal tolerance
            if tighten is None or (floors > tolerance).any():
                return None
            met = tolerance
            tolerance = tighten(found if vectors is None else found + vectors, met)
            return np.maximum(floors, tolerance) if tolerance < met else None

        while True:
            recurrence = self._recurrences.within(most_rounding, _MARGIN**-8)
            sizes = column_dots(whitened, whitened).cpu().numpy()
            shares = np.minimum((known + sizes) / rows, 1).clip(1e-300)
            # A pass in float32 can cut the squared error of a solve to this share of what it was.
            reduction = _MARGIN**2 * recurrence.floor
            floors = group.broadcast(reduction * sizes / shares)
            tolerances, revise = np.maximum(floors, tolerance), tighten and going_on
            result, statistics = self._run(
                recurrence, rhs[:, :0], whitened, tolerances, options, known, revise
            )
            is_last = not result.is_full and ((floors <= tolerance).all() or statistics.failure)
            if is_last and tighten and recurrence.is_single and result.growth > _MOST_GROWTH:
                # A loose solve has no digits to spare, and no true residual follows to check it.
                most_rounding = 0
                continue
            vectors = result.vectors if vectors is None else vectors.add_(result.vectors)
            if is_last:
                return Solution(vectors, self._with_signal(statistics))
            if result.is_full:
                options = options.after(result)
            residual = rhs - self._system.psi.times(vectors)
            known = column_dots(vectors, rhs + residual).cpu().numpy()
            whitened = factor.times(residual)
            has_stalled = column_dots(whitened, whitened).sum().item() > sizes.sum() / _MARGIN**2
            if group.broadcast(has_stalled and not result.is_full):
                most_rounding = 0

    def inverse_form(self, rhs: Tensor, accuracy: float) -> Solution:
        # Without orthogonal columns, the error of each solve would drown their small differences.
        basis, triangle = torch.linalg.qr(self._factor.times(rhs))
        tolerance = accuracy * len(rhs)
        recurrence = self._recurrences.within(_ROUNDING_SHARE * tolerance)
        result, statistics = self._run(recurrence, rhs[:, :0], basis, tolerance, self._options)
        return Solution(rhs.T @ result.vectors @ triangle, statistics)

    def solve_with_logdet(self, rhs: Tensor) -> Solution:
        probes, options = self._probes(len(rhs), rhs), self._options
        count = probes.shape[1]
        recurrence = self._recurrences.within(
            max(_ROUNDING_SHARE * options.tolerance, options.rounding)
        )
        whitened, tolerance = self._factor.times(rhs), options.tightening * options.tolerance
        result, statistics = self._run(recurrence, probes, whitened, tolerance, options)
        statistics = self._with_signal(statistics)
        # The last term is what rounding makes of the determinant of G.
        bias = statistics.truncation + result.errors[count:].sum()
        bias += recurrence.rounding
        bias += 4 * torch.finfo(torch.float64).eps * statistics.signal_to_noise
        # Each ζ = Gᵀ (G Ψ Gᵀ)^(−1/2) w has the covariance Ψ⁻¹.
        zetas, vectors = result.vectors.tensor_split([count], dim=1)
        logdets = self._factor.logdet + torch.from_numpy(result.log_forms[:count]).to(rhs.device)
        return Solution(
            vectors, statistics._replace(truncation=float(bias)), logdets.to(rhs.dtype), zetas
        )

    def derivative(
        self, solution: Solution, logdet_weights: Tensor, vectors: Tensor, weights: Tensor
    ) -> Gradients:
        used, zetas = logdet_weights.nonzero()[:, 0], solution.trace_vectors
        assert zetas is not None
        of_psi = self._system.psi.quadratic_derivative(
            torch.cat([zetas[:, used], vectors], dim=1), torch.cat([logdet_weights[used], weights])
        )
        if not (self._control_inputs and len(used)):
            return (*of_psi, *(None for _ in self._control_inputs))
        # y = Gᵀ w is the ζ of the preconditioner, whose trace is known: so is its sampling error.
        controls = self._factor.t_times(self._probes(len(zetas), zetas))
        scaled = _control_coefficient(self._system.noise, zetas, controls) * logdet_weights[used]
        return (*of_psi, *self._factor.control(controls[:, used], scaled))

    def _with_signal(self, statistics: Statistics) -> Statistics:
        ratio = max(statistics.signal_to_noise, self._recurrences.signal_to_noise)
        return statistics._replace(signal_to_noise=ratio)

    def _run(
        self,
        recurrence: Recurrence,
        probes: Tensor,
        whitened: Tensor,
        tolerances: float | np.ndarray,
        options: LanczosOptions,
        known_forms: np.ndarray | None = None,
        revise: Revise | None = None,
    ) -> tuple[LanczosResult, Statistics]:
        """Gᵀ (G Ψ Gᵀ)^p w: with p = −1/2 for `probes`, and p = −1 for the `whitened` columns.

        A run that has `known_forms` is a pass of a solve, and may stop when its storage is full.
        """
        starts, inner_product = recurrence.starts(joined_columns(probes, whitened))

        def unwhitened(vectors: Tensor) -> Tensor:
            return vectors if inner_product else self._factor.t_times(vectors)

        try:
            result, statistics = run_lanczos(
                recurrence.product,
                starts,
                probes.shape[1],
                tolerances,
                options,
                self._system.workspace,
                known_forms=known_forms,
                revise=revise and (lambda x: revise(unwhitened(x))),
                inner_product=inner_product,
                is_single=recurrence.is_single,
            )
        except IndefiniteError:
            if not recurrence.is_single:
                raise
            # Rounding may have caused it, which one test vector does not always show.
            in_full = self._recurrences.within(0)
            return self._run(in_full, probes, whitened, tolerances, options, known_forms, revise)
        return replace(result, vectors=unwhitened(result.vectors)), statistics


def _control_coefficient(noise: Operator, zetas: Tensor, controls: Tensor) -> Tensor:
    """The regression of ζᵀ R ζ on yᵀ R y, kept in [0, 1]. A fixed 1 does harm where G is poor."""
    target, control = ((x * noise.times(x)).double().sum(0) for x in (zetas, controls))
    centred = control - control.mean()
    varies = centred.norm() > 1e3 * torch.finfo(controls.dtype).eps * control.norm()
    return (centred @ (target - target.mean()) / (centred @ centred)).clamp(0, 1).where(varies, 0)


def run_lanczos(
    product: MatMul,
    starts: Tensor,
    probes: int,
    solve_tolerances: float | np.ndarray,
    options: LanczosOptions,
    workspace: Workspace,
    *,
    known_forms: np.ndarray | None = None,
    revise: Revise | None = None,
    inner_product: InnerProduct | None = None,
    is_single: bool = False,
) -> tuple[LanczosResult, Statistics]:
    """Apply the power −1/2 to the first `probes` of `starts` (m, k), and −1 to the others."""
    counts = probes, starts.shape[1] - probes
    dtype = torch.float32 if is_single else starts.dtype
    vector_bytes = len(starts) * dtype.itemsize
    needed = _FEWEST_USEFUL_STEPS * sum(counts) * vector_bytes * (1 + (inner_product is not None))
    workspace.require(needed, "Lanczos", "Use fewer probes")
    memory = workspace.memory
    if known_forms is not None:
        memory = max(min(memory, _RESTART_BYTES), needed)
    overlap = 0.0 if options.reorthogonalize else math.inf
    if options.reorthogonalize == "auto":
        # The usual √ε would keep T right, but cost tight solves their last digits.
        overlap = torch.finfo(dtype).eps ** (1 / 2 if is_single else 2 / 3)
    # F holds half of the log-determinant.
    tolerances = [2 * options.tolerance] * counts[0], np.broadcast_to(solve_tolerances, counts[1])
    result = lanczos(
        product,
        starts,
        powers=np.repeat([-0.5, -1], counts).tolist(),
        tolerances=np.concatenate(tolerances).tolist(),
        max_steps=options.max_steps,
        tolerable_overlap=overlap,
        max_vectors=memory / vector_bytes,
        max_products=options.budget * sum(counts),
        known_forms=0.0 if known_forms is None else known_forms,
        revise=revise,
        inner_product=inner_product,
        dtype=dtype,
        group=workspace.group,
    )
    steps = int(result.steps.max())
    limit = "max_steps" if steps == options.max_steps else "memory_limit"
    failure = (
        f"Lanczos did not converge in {steps} steps. Raise {limit}, use a preconditioner with "
        "more nodes, or start from a larger noise variance."
    )
    is_over_budget = math.isfinite(options.budget) and steps < options.max_steps
    return result, Statistics(
        signal_to_noise=result.largest,
        truncation=float(result.errors[: counts[0]].sum()) / max(counts[0], 1),
        steps=float(result.steps[: counts[0] or None].mean()),
        dtype=dtype if is_single else None,
        failure="" if result.converged else failure,
        is_over_budget=is_over_budget and not result.converged,
    )
