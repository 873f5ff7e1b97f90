"""F along one hyperparameter."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs import option, positive_vector
from .._mll import SAAMarginalLogLikelihood
from .._model import InverseModel
from .._priors import MaternPrior
from .driver import as_objective, fit


def objective_profile(
    model_or_mll: InverseModel | SAAMarginalLogLikelihood, name: str, values: Any, refit: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The values (k,) of the hyperparameter `name`, and F at each. See `plot.profile`."""
    mll = as_objective(model_or_mll)
    model, settable = mll.model, _settable(mll.model)
    owner, attribute = settable[option(name, "name", tuple(settable))]
    with torch.enable_grad():
        current = getattr(owner, attribute)
        held = _parameters_behind(current, model)
    positions = current.item() * np.geomspace(1 / 3, 3, 7) if values is None else values
    positions = positive_vector(positions, "values").numpy()
    state = model._snapshot()
    objectives = []
    try:
        for parameter in held:
            parameter.requires_grad_(False)
        for position in positions:
            setattr(owner, attribute, position)
            with torch.no_grad():
                objectives.append(float((fit(mll) if refit else mll.estimate()).objective))
    finally:
        for parameter in held:
            parameter.requires_grad_(True)
        model.load_state_dict(state)
    return positions, np.array(objectives)


def _settable(model: InverseModel) -> dict[str, tuple[Any, str]]:
    """For each hyperparameter that is one settable number, its owner and its attribute."""
    found: dict[str, tuple[Any, str]] = {"noise": (model, "noise")}
    factors = model.prior._factors
    prefixes = ("time_", "space_") if len(factors) > 1 else ("",)
    for prefix, factor in zip(prefixes, factors, strict=True):
        if isinstance(factor, MaternPrior):
            found[f"{prefix}lengthscale"] = (factor, "lengthscale")
    if isinstance(factors[-1], MaternPrior):
        found["variance"] = (factors[-1], "variance")
    return {name: place for name, place in found.items() if getattr(*place).numel() == 1}


def _parameters_behind(value: Tensor, model: InverseModel) -> list[Tensor]:
    if not value.requires_grad:
        return []
    trainable = [x for x in model.parameters() if x.requires_grad]
    gradients = torch.autograd.grad(value, trainable, allow_unused=True)
    return [x for x, gradient in zip(trainable, gradients, strict=True) if gradient is not None]
