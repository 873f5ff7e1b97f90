"""The warning and the error that callers may want to tell apart from the built-in ones."""

from linear_operator.utils.errors import NotPSDError


class ConvergenceWarning(UserWarning):
    """A solver or a fit stopped short of its tolerance. The message gives the remedy."""


class IndefiniteError(ValueError, NotPSDError):
    """A covariance lost positive definiteness. BoTorch retries on `NotPSDError`."""

    def __init__(self, *args: object) -> None:
        default = (
            "The covariance is not positive definite at this precision. Usually the noise "
            "variance is too small beside the signal: raise it, or work in float64 with "
            "model.double(). Otherwise check the kernel, and the adjoint of a matrix-free A."
        )
        super().__init__(*(args or (default,)))
