"""The Matérn kernel of any smoothness, accurate at any distance from the origin."""

import itertools
import math
import warnings
from functools import reduce
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, MaternKernel
from torch import Tensor

from .._support.constraints import register_positive, set_positive, value_of
from .._support.graphs import refuse_second_derivative
from .bessel import bessel_form

# The bounds on a learned ν. They are untuned: at the lower one the field is practically white
# noise, and at the upper one the kernel is practically the squared exponential.
_NU_RANGE = (0.02, 50.0)
# The relative step of the central difference in ν. Its truncation error is of order step², or 1e-8,
# which is also the Bessel function's error of 1e-12 divided by the step.
_NU_STEP = 1e-4


class Matern(Kernel):
    """The correlation 2^(1−ν) / Γ(ν) · x^ν K_ν(x), at x = √(2ν) · distance / ℓ.

    `lengthscales` is the number of length scales ℓ: either 1, or one for each axis. With `rotate`,
    they belong to the axes of a frame that is turned by a learned `angle`.
    """

    has_lengthscale = True

    def __init__(self, nu: float, lengthscales: int, learn_nu: bool, rotate: bool = False) -> None:
        with torch.device("cpu"):
            super().__init__(ard_num_dims=lengthscales if lengthscales > 1 else None)
        self._nu = nu
        register_positive(self, "raw_lengthscale", (1, lengthscales))
        if rotate:
            planes = lengthscales * (lengthscales - 1) // 2
            self.raw_angle = torch.nn.Parameter(self.raw_lengthscale.new_zeros(planes))
        if learn_nu:
            with torch.device("cpu"):
                self.raw_nu = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))
                self.register_constraint("raw_nu", Interval(*_NU_RANGE).double())
            set_positive(self, "raw_nu", nu, "nu")

    @property
    def nu(self) -> Tensor | float:
        return value_of(self, "raw_nu") if hasattr(self, "raw_nu") else self._nu

    @nu.setter
    def nu(self, value: float) -> None:
        if hasattr(self, "raw_nu"):
            set_positive(self, "raw_nu", value, "nu")
        else:
            self._nu = value

    @property
    def axis_lengths(self) -> Tensor:
        """How far the correlation reaches along each coordinate axis: (1,), or (dim,)."""
        lengths = self.lengthscale[0]
        return (self._frame() * lengths).norm(dim=1) if hasattr(self, "raw_angle") else lengths

    def _frame(self) -> Tensor:
        """(dim, dim) the direction of each length as a column, after a turn in each plane."""
        angles, dim = self.raw_angle, self.lengthscale.shape[1]
        frame = identity = torch.eye(dim, dtype=angles.dtype, device=angles.device)
        for angle, (i, j) in zip(angles, itertools.combinations(range(dim), 2), strict=True):
            turn = torch.outer(identity[j], identity[i]) - torch.outer(identity[i], identity[j])
            frame = frame @ (identity + angle.sin() * turn + (1 - angle.cos()) * turn @ turn)
        return frame

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if hasattr(self, "raw_angle"):
            x1, x2 = x1 @ (frame := self._frame().to(x1)), x2 @ frame
        if not diag:
            x1, x2 = x1[..., :, None, :], x2[..., None, :, :]
        return self.at_squares(self._squares(x1, x2))

    def at_squares(self, squares: list[Tensor]) -> Tensor:
        """The correlation at the squared lags along each axis; or, if isotropic, at their sum."""
        rates = self._rates()
        if len(rates) == 1:
            squares = [sum(squares[1:], squares[0])]
        scaled = [square * rate for square, rate in zip(squares, rates, strict=True)]
        return _Correlation.apply(sum(scaled[1:], scaled[0]), self.nu)

    def expansion_point(self) -> Tensor | None:
        """The (p,) values 2ν / ℓ² that `with_derivatives` is by; None if more than ℓ can change."""
        return None if hasattr(self, "raw_angle") or hasattr(self, "raw_nu") else self._rates()

    @torch.no_grad()
    def with_derivatives(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The correlations (..., a, b) and their derivatives, stacked along a new first axis."""
        squares, rates = self._squares(x1[..., :, None, :], x2[..., None, :, :]), self._rates()
        total = squares[0] * rates[0]
        for square, rate in zip(squares[1:], rates[1:], strict=True):
            total.addcmul_(square, rate)
        value, slope = _value_and_slope(total.sqrt_(), float(self.nu), with_slope=True)
        assert slope is not None
        return torch.stack([value, *(square.mul_(slope) for square in squares)])

    def _rates(self) -> Tensor:
        # A sampler may try a length whose square underflows, and 0 × ∞ would be NaN.
        shortest = torch.finfo(self.raw_lengthscale.dtype).tiny ** 0.25
        return 2 * self.nu / self.lengthscale[0].clamp_min(shortest).square()

    def _squares(self, x1: Tensor, x2: Tensor) -> list[Tensor]:
        """The squared lags along each axis; or, where that saves work, only their sum."""
        # Coordinates are subtracted first, since |a|² − 2 a·b + |b|² cancels for nearby points.
        first, *others = (a - b for a, b in zip(x1.unbind(-1), x2.unbind(-1), strict=True))
        if self.ard_num_dims is None and not first.requires_grad:
            return [reduce(lambda total, x: total.addcmul_(x, x), others, first.square_())]
        return [x.square() for x in (first, *others)]


class SavedSmoothness(torch.nn.Module):
    """A module whose `state_dict` records the fixed ν of each Matérn kernel in `covar_module`."""

    covar_module: Any

    def _matern_kernels(self) -> list[Any]:
        kernels = (x for x in self.covar_module.modules() if isinstance(x, Matern | MaternKernel))
        return [x for x in kernels if not isinstance(x.nu, Tensor)]

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if values := [x.nu for x in self._matern_kernels()]:
            destination[f"{prefix}nu"] = torch.tensor(values, dtype=torch.float64, device="cpu")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        kernels = self._matern_kernels()
        # A state in format 1 has no ν, and the module then keeps its own.
        if len(kernels) == len(state_dict.get(f"{prefix}nu", ())) > 0:
            for kernel, saved in zip(kernels, state_dict.pop(f"{prefix}nu").tolist(), strict=True):
                # The tolerance allows for a state that has been cast to float32.
                if not math.isclose(saved, kernel.nu, rel_tol=1e-6):
                    warnings.warn(
                        f"The state was fitted with nu={saved:g}, which replaces this model's "
                        f"nu={kernel.nu:g}. To keep that, delete the key {prefix + 'nu'!r} first.",
                        stacklevel=2,
                    )
                    kernel.nu = saved
        super()._load_from_state_dict(state_dict, prefix, *args)


class _Correlation(torch.autograd.Function):
    """The Matérn correlation as a function of x², which unlike x is smooth in ℓ at distance 0."""

    @staticmethod
    def forward(ctx: Any, squared: Tensor, nu: Tensor | float) -> Tensor:
        ctx.nu = float(nu)
        value, slope = _value_and_slope(squared.sqrt(), ctx.nu, any(ctx.needs_input_grad))
        ctx.save_for_backward(slope, *([squared] if ctx.needs_input_grad[1] else []))
        return value

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        refuse_second_derivative()
        slope, *squared = ctx.saved_tensors
        if not squared:
            return gradient * slope, None
        # The derivative of K_ν with respect to ν has no closed form.
        x, step = squared[0].double().sqrt(), _NU_STEP * ctx.nu
        change = bessel_form(x, ctx.nu + step)[0] - bessel_form(x, ctx.nu - step)[0]
        return gradient * slope, ((gradient * change).sum() / (2 * step)).to(gradient.dtype)


def _value_and_slope(x: Tensor, nu: float, with_slope: bool) -> tuple[Tensor, Tensor | None]:
    """Return the correlation at `x`, which may be overwritten, and its derivative by x²."""
    if nu not in (0.5, 1.5, 2.5):
        return bessel_form(x, nu)
    # Larger distances would give denormal numbers, which slow down every later product.
    cutoff = -math.log(torch.finfo(x.dtype).tiny) / 4
    x = x.clamp_max_(cutoff)
    decay = x.neg().exp_()
    if nu == 0.5:
        return decay, decay.div(x).mul_(-0.5).nan_to_num_(neginf=0) if with_slope else None
    linear = torch.addcmul(decay, x, decay)
    if nu == 1.5:
        return linear, decay.mul_(-0.5)
    return torch.addcmul(linear, x.square_(), decay, value=1 / 3), linear / -6
