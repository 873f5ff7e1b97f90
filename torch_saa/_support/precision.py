"""How far rounding can move a result, and whether that is too far."""

import math

import torch

# In nats. Beyond this, rounding rather than the data would decide a fit.
_TOLERABLE_ERROR = 0.1


def rounding_error(dtype: torch.dtype, signal_to_noise: float, rows: int) -> float:
    """The error of F, in nats, when each entry of Ψ is rounded independently."""
    return 4 * torch.finfo(dtype).eps * (signal_to_noise / math.sqrt(rows) + rows)


def precision_failure(dtype: torch.dtype, signal_to_noise: float, rows: int) -> str:
    """Why `dtype` cannot resolve the noise beside the signal, with the remedy; or nothing."""
    if rounding_error(dtype, signal_to_noise, rows) <= _TOLERABLE_ERROR:
        return ""
    cure = "Raise the noise variance." if dtype == torch.float64 else "Use model.double()."
    return (
        f"{str(dtype).removeprefix('torch.')} is too coarse for this problem: the signal is "
        f"{signal_to_noise / rows:.1e} times the noise variance, so rounding spoils the "
        f"result. {cure}"
    )
