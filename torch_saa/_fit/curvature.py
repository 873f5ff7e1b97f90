"""The curvature of F, from the average information ½ (∂ᵢΨ z)ᵀ Ψ⁻¹ (∂ⱼΨ z) with z = Ψ⁻¹ r.

That costs one product and one loose solve for each parameter. It is scaled to stand for Fisher's
matrix, with which a Newton step in a variance that multiplies all of Ψ is exact however long.
"""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._domains.expansion import to_first_order
from .._model.coordinates import Coordinates
from .._optimize.point import Curvature
from .._planning.planned_solver import PlannedSolver
from .._system.regression import Penalty
from .._system.system import System, noise_offset
from .bounds import Region

# This bounds the solves' relative error. The matrix is a noisier estimate of curvature than that.
_SOLVE_ACCURACY = 0.03


class Parametrised(Protocol):
    """A model with the `coordinates` by which a fit moves it, such as a `Term`."""

    coordinates: Coordinates
    region: Region

    @property
    def penalty(self) -> Penalty: ...

    def system(self) -> System: ...


def average_information(
    model: Parametrised, solver: PlannedSolver, x: np.ndarray, z: Tensor, gradient: np.ndarray
) -> Curvature:
    """At `x` (K,), where `solver` is, from `z` = Ψ⁻¹ r (m,) and the `gradient` (K,) of F."""
    system, coordinates, count = solver.system, model.coordinates, len(x)
    of_psi, of_mean, penalty_gradient, penalty_hessian = _differences(model, system, x, z[:, None])
    columns, whole = torch.cat([of_psi / 2**0.5, of_mean], dim=1), np.zeros((2 * count, 2 * count))
    if len(used := np.flatnonzero(columns.any(dim=0).cpu().numpy())):
        with torch.no_grad():
            form = solver.inverse_form(columns[:, used.tolist()], _SOLVE_ACCURACY).vectors
        whole[np.ix_(used, used)] = ((form + form.T) / 2).cpu().numpy()
    # For a variance, the gradient is ½ tr(Ψ⁻¹ ∂Ψ) − ½ zᵀ ∂Ψ z, so the trace needs no more work.
    forms = (z @ of_psi / 2).cpu().double().numpy()
    is_variance = coordinates.is_variance & (forms > 0)
    forms = np.where(is_variance, forms, 1)
    traces = (gradient - penalty_gradient) / system.copies + forms
    traces = np.where(is_variance & (traces > 0), traces, forms)
    ratios = traces / forms
    for owned in (coordinates.is_of_noise, ~coordinates.is_of_noise):
        # A shape is scaled as the variances beside it are, so that their ridge stays put.
        if (beside := owned & is_variance).any():
            ratios[owned & ~is_variance] = traces[beside].sum() / forms[beside].sum()
    matrix = whole[:count, :count] * np.sqrt(np.outer(ratios, ratios))
    matrix = system.copies * (matrix + whole[count:, count:]) + penalty_hessian
    traces, forms = system.copies * traces, system.copies * forms
    totals = np.maximum(traces + np.abs(np.diag(penalty_hessian)), 1e-300)
    shares = np.where(is_variance, np.abs(np.diag(matrix)) / totals, 1).clip(1e-30, 1)
    return Curvature(x, matrix, coordinates.is_variance, traces, forms, shares)


def _differences(
    model: Parametrised, system: System, x: np.ndarray, z: Tensor
) -> tuple[Tensor, Tensor, np.ndarray, np.ndarray]:
    """Each ∂Ψ z and each ∂r, as (m, K); then the gradient and the Hessian of F's other terms."""

    def penalty_gradient() -> np.ndarray:
        penalty = model.penalty() + noise_offset(system.noise_model, system.observed)
        return model.coordinates.gradient(penalty) if isinstance(penalty, Tensor) else 0 * x

    # With this step, differences lose as much to rounding as to curvature if Ψ is ill-conditioned.
    length = system.precision.eps ** (1 / 3)
    with torch.no_grad():
        signal = system.signal.times(z)
    gradient, hessian, changes = penalty_gradient(), np.zeros((len(x), len(x))), []
    for i, unit in enumerate(np.eye(len(x))):
        step = -length if x[i] + length > model.region.high[i] else length
        with model.coordinates.visiting(x + step * unit), to_first_order():
            hessian[i] = (penalty_gradient() - gradient) / step
            changes.append(_changes(model, i, system, z, signal) / step)
    of_psi, of_mean = torch.cat(changes, dim=2)
    return of_psi, of_mean, gradient, (hessian + hessian.T) / 2


@torch.no_grad()
def _changes(model: Parametrised, i: int, system: System, z: Tensor, signal: Tensor) -> Tensor:
    """(2, m, 1) the changes in Ψ z and in r, after the model has moved along coordinate `i`."""
    of_signal = of_mean = torch.zeros_like(z)
    if not model.coordinates.is_of_noise[i]:
        moved = model.system()
        of_signal = moved.signal.times(z) - signal
        if system.trends.seen_fixed.requires_grad or system.forward.requires_grad:
            beta = moved.trends.coefficients
            before = system.trends.seen_fixed + system.trends.seen_design @ beta
            of_mean = (moved.trends.seen_mean - before)[:, None]
    noise = system.present_noise()
    return torch.stack([of_signal + (noise.times(z) - system.noise.times(z)), of_mean])
