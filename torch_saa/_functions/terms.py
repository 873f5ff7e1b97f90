"""The two expensive terms of a Gaussian log density, as one autograd `Function`."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._operators.base import Gradients
from .._operators.psi import start_backward


@dataclass
class Report:
    """What a solver has done so far."""

    # tr(R⁻¹ A Q Aᵀ) or an estimate of it, which says how much rounding is amplified.
    signal_to_noise: float = 0.0
    # The estimated bias of the log-determinant from stopping Lanczos.
    truncation: float = 0.0
    iterations: float = 0.0
    products: int = 0
    # Why the result falls short of its tolerance, with the remedy; empty if it does not.
    failure: str = ""


class Solver:
    """One way to get logdet Ψ, Ψ⁻¹ B and their derivatives, at one θ."""

    # The tensors that Ψ depends on, in the order of `derivative`'s result.
    inputs: tuple[Tensor, ...]
    report: Report

    def solve(self, rhs: Tensor, tolerance: float) -> Tensor:
        """Ψ⁻¹ rhs, for `rhs` (m, p). `tolerance` bounds the error of each rhsᵀ Ψ⁻¹ rhs."""
        raise NotImplementedError

    def logdet_and_solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Independent estimates (N,) of logdet Ψ, with N = 1 if it is exact; and Ψ⁻¹ rhs."""
        raise NotImplementedError

    def derivative(self, logdet_weights: Tensor, vectors: Tensor, weights: Tensor) -> Gradients:
        """The gradient of Σₜ logdet_weightsₜ logdetₜ + Σₖ weightsₖ vectorsₖᵀ Ψ vectorsₖ."""
        raise NotImplementedError


class LogdetAndInverseForm(torch.autograd.Function):
    """Estimates (N,) of logdet Ψ, and rhsᵀ Ψ⁻¹ rhs (p, p).

    On a `LanczosSolver`, the forward pass is preconditioned stochastic Lanczos quadrature, and the
    backward pass is the trace estimate that reuses its Lanczos vectors. Backward never solves.
    """

    @staticmethod
    def forward(ctx: Any, solver: Solver, rhs: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        logdets, solution = solver.logdet_and_solve(rhs)
        ctx.solver, ctx.solution = solver, solution
        ctx.save_for_backward(*inputs)
        form = rhs.T @ solution
        return logdets, (form + form.T) / 2

    @staticmethod
    def backward(ctx: Any, of_logdets: Tensor, of_form: Tensor) -> Gradients:
        start_backward(ctx)
        of_form = (of_form + of_form.T) / 2
        # ∂(Bᵀ Ψ⁻¹ B) = −Zᵀ ∂Ψ Z with Z = Ψ⁻¹ B; diagonalising leaves plain quadratic forms.
        weights, rotation = torch.linalg.eigh(of_form)
        of_inputs: Gradients = (None,) * len(ctx.solver.inputs)
        if any(ctx.needs_input_grad[2:]):
            of_inputs = ctx.solver.derivative(of_logdets, ctx.solution @ rotation, -weights)
        return (None, 2 * ctx.solution @ of_form, *of_inputs)


def logdet_and_inverse_form(solver: Solver, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """`LogdetAndInverseForm`, tied to the solver's inputs."""
    return LogdetAndInverseForm.apply(solver, rhs, *solver.inputs)
