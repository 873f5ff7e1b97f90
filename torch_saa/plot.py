"""Pictures of fields, posteriors and fits. Needs matplotlib, from the `plot` extra.

Each function draws on the axes that it is given, or on a new figure, and returns the figure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._domains.grid import Grid
from ._fit.notes import SCALE_NAMES as _SCALE_NAMES
from ._fit.notes import label as _label
from ._fit.profile import objective_profile as _objective_profile
from ._fit.result import FitResult
from ._inference.mll import SAAMarginalLogLikelihood
from ._inference.model import InverseModel
from ._inference.posterior import Posterior
from ._support.inputs import instance as _instance

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("torch_saa.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["field", "history", "posterior", "profile"]


def field(
    grid: Grid,
    values: Any,
    *,
    ax: Axes | None = None,
    title: str = "",
    label: str = "",
    axis_labels: Sequence[str] = ("", ""),
    vertical: int = 0,
    downward: bool = False,
    **style: Any,
) -> Figure:
    """Draw `values` (n,) on a grid of 1 or 2 axes, in its coordinates. Masked cells stay blank.

    Args:
        grid: Of the unknowns.
        values: One for each unknown.
        ax: Where to draw.
        title: Above the picture.
        label: Of the colour bar: the quantity and its unit.
        axis_labels: For the grid's axes, in their order.
        vertical: The grid axis that runs up the page.
        downward: If true, it increases downwards, as depth does.
        style: For matplotlib's `pcolormesh`, such as `cmap` and `vmin`; in 1-D, for `stairs`.
    """
    image = _instance(grid, "grid", Grid, "a Grid").image(values).detach().cpu().numpy()
    if image.shape != grid.shape or image.ndim > 2 or vertical not in (0, 1):
        raise ValueError(
            f"field draws one field on 1 or 2 axes, with vertical=0 or 1, but got {image.shape}. "
            "Take a frame, or a slice of grid.image(values) on a 2-D Grid of its own."
        )
    figure, (ax,) = _axes(ax, 1)
    edges = [np.linspace(*ends, n + 1) for ends, n in zip(grid.bounds, grid.shape, strict=True)]
    ax.set_title(title)
    if image.ndim == 1:
        ax.stairs(image, edges[0], baseline=None, **style)
        ax.set(xlabel=axis_labels[0], ylabel=label)
        return figure
    across = 1 - vertical
    mesh = ax.pcolormesh(edges[across], edges[vertical], image.T if vertical else image, **style)
    ax.set(xlabel=axis_labels[across], ylabel=axis_labels[vertical], aspect="equal")
    ax.yaxis.set_inverted(downward)
    figure.colorbar(mesh, ax=ax, label=label)
    return figure


def posterior(
    grid: Grid, distribution: Posterior, *, axes: Sequence[Axes] | None = None, **options: Any
) -> Figure:
    """The mean and the standard deviation, side by side. `options` are those of `field`."""
    _instance(distribution, "distribution", Posterior, "the result of model.posterior()")
    figure, (left, right) = _axes(axes, 2)
    options.setdefault("title", "Posterior mean")
    field(grid, distribution.mean, ax=left, **options)
    # The mean's colour scale would not suit its error.
    own = {"title": "Standard deviation", "vmin": None, "vmax": None, "cmap": "magma"}
    options |= own if len(grid.shape) > 1 else {"title": own["title"]}
    field(grid, distribution.stddev, ax=right, **options)
    return figure


def history(result: FitResult, *, axes: Sequence[Axes] | None = None) -> Figure:
    """F above its final value, and each hyperparameter over its final value, by evaluation.

    A dotted line marks the evaluation that is the result.
    """
    steps = _instance(result, "result", FitResult, "the result of fit").history
    figure, (left, right) = _axes(axes, 2)
    count = np.arange(1, len(steps) + 1)
    left.plot(count, [step.objective - result.objective for step in steps], "o-")
    left.set_yscale("symlog", linthresh=0.1)
    left.set(xlabel="evaluation", ylabel="F above the result (nats)", title="Objective")
    for name, final in result.hyperparameters.items():
        if name.endswith(_SCALE_NAMES):
            values = np.array([step.hyperparameters[name] for step in steps])
            right.plot(count, values / final, "o-", label=_label(name))
    right.set(xlabel="evaluation", ylabel="value / result", title="Hyperparameters")
    right.legend()
    # The evaluations after the result measured the curvature around it.
    best = count[np.argmin([abs(step.objective - result.objective) for step in steps])]
    for ax in (left, right):
        ax.axvline(best, color="grey", linestyle=":")
        ax.xaxis.set_major_locator(pyplot.MaxNLocator(integer=True))
    return figure


def profile(
    model_or_mll: InverseModel | SAAMarginalLogLikelihood,
    name: str,
    values: Any = None,
    *,
    ax: Axes | None = None,
    refit: bool = True,
) -> Figure:
    """F against one hyperparameter. The model is left as it was.

    Args:
        model_or_mll: As for `fit`.
        name: A key of `model.hyperparameters()` that holds one positive, settable number.
        values: Where to evaluate. Default: seven, from a third to three times the current one.
        ax: Where to draw.
        refit: If true, the other hyperparameters are fitted at each value, which follows a
            ridge. If false they stay put, and each value costs one evaluation.
    """
    positions, objectives = _objective_profile(model_or_mll, name, values, refit)
    figure, (ax,) = _axes(ax, 1)
    ax.semilogx(positions, objectives - objectives.min(), "o-")
    if refit:
        # Half of the 95 % point of χ² with one degree of freedom.
        ax.axhline(1.92, color="grey", linestyle="--", label="95 % interval")
        ax.legend()
    ax.set(xlabel=_label(name), ylabel="F above its least (nats)", title="Profile of F")
    return figure


def _axes(given: Any, count: int) -> tuple[Figure, list[Axes]]:
    if given is None:
        given = pyplot.subplots(1, count, figsize=(5.5 * count, 4.4), layout="compressed")[1]
    axes = list(np.ravel(given))
    if len(axes) != count:
        raise ValueError(f"This picture needs {count} axes, but got {len(axes)}.")
    return axes[0].figure, axes
