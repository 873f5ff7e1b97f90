"""Names for the parameters of GPyTorch's kernels and means."""

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from .._support.constraints import parameters_of, value_of


def other_kernel_values(kernel: Kernel) -> dict[str, Tensor]:
    """All but the variance and the lengths, such as "period_length". Namesakes form a vector."""
    found: dict[str, list[Tensor]] = {}
    for path, owner, name in parameters_of(kernel):
        if name != "raw_lengthscale" and path != "raw_outputscale":
            key = name.removeprefix("raw_")
            is_taken = key.endswith(("noise", "variance", "mean", "lengthscale"))
            found.setdefault(f"kernel_{key}" if is_taken else key, []).append(
                value_of(owner, name).flatten()
            )
    return {key: torch.cat(values).squeeze(0) for key, values in found.items()}


def other_mean_values(mean: Mean) -> dict[str, Tensor]:
    """All but a constant, by their paths."""
    named = (x for x in parameters_of(mean) if x[0] != "raw_constant")
    return {
        f"mean_{path}": value_of(owner, name).flatten().squeeze(0) for path, owner, name in named
    }
