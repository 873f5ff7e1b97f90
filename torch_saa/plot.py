"""Pictures of fields, posteriors and fits. Needs matplotlib, from the `plot` extra.

Each function draws on the axes that it is given, or on a new figure, and returns the figure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import norm as _normal

from ._domains.domain import Domain
from ._domains.points import as_domain as _as_domain
from ._fit.notes import label as _label
from ._fit.profile import objective_profile as _objective_profile
from ._fit.result import FitResult
from ._model.mll import SAAMarginalLogLikelihood
from ._model.model import InverseModel
from ._model.validation import CrossValidation
from ._posterior.posterior import Posterior
from ._support.inputs import instance as _instance
from ._support.inputs import option as _option
from ._support.inputs import real_array as _real_array
from ._support.roles import SCALES as _SCALES
from ._support.signatures import ArrayLike

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("torch_saa.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["field", "history", "posterior", "profile", "z_scores"]

# These were not tuned, and affect only the look of a picture. They are the area of all the dots of
# a scatter plot in square points, the fraction of scattered points that a section shows, and the
# ratio of sides beyond which the axes are no longer drawn to scale.
_TOTAL_DOT_AREA, _SECTION_FRACTION = 4e4, 0.1
_MAX_ASPECT_RATIO = 6


def field(
    grid: Domain | ArrayLike,
    values: ArrayLike,
    *,
    ax: Axes | None = None,
    title: str = "",
    label: str = "",
    axis_labels: Sequence[str] = ("", ""),
    vertical: int = 0,
    downward: bool = False,
    section: tuple[int, float] | None = None,
    aspect: str | float | None = None,
    **style: Any,
) -> Figure:
    """Draw `values` (n,) in the coordinates of their domain. Masked cells stay blank.

    Args:
        grid: The domain, which is a grid or points. A sphere is drawn in latitude and longitude.
        values: One value for each unknown.
        ax: The axes to draw on. The default is a new figure.
        title: The text above the picture.
        label: The label of the colour bar, such as the quantity and its unit.
        axis_labels: The labels of the domain's axes that are drawn, in their order.
        vertical: The index, 0 or 1, of the drawn axis that runs up the page.
        downward: If true, the vertical coordinate increases downwards, as depth does.
        section: In three dimensions, an axis and a coordinate along it. The layer of cells there is
            drawn, or the nearest tenth of the points. The default is the middle of the last axis.
        aspect: As in matplotlib. The default is "equal", or "auto" for a very elongated domain.
        style: Options for matplotlib's `pcolormesh` or `scatter`, such as `cmap` and `vmin`. On a
            line, they go to `stairs` or `plot`.

    Returns:
        The figure that was drawn on.

    Raises:
        ValueError: If there is not one value for each unknown.

    Example:
        >>> figure = saa.plot.field(saa.Grid((2, 3)), np.arange(6), label="density")
    """
    downward = _option(downward, "downward", (False, True))
    domain, numbers = _as_domain(grid), _real_array(values, "values", allow_nan=True)
    points, labels, edges = domain.layout()
    if numbers.shape != (len(points),) or points.shape[1] > 3 or vertical not in (0, 1):
        raise ValueError(
            f"field draws one field of {len(points)} values on 1 to 3 axes, with vertical=0 or 1, "
            f"but got {numbers.shape} on {points.shape[1]} axes. Take one frame, draw or block."
        )
    if section is not None or points.shape[1] == 3:
        points, numbers, edges, where = _section(points, numbers, edges, section)
        title = f"{title} ({where})" if title else where
    labels = tuple(axis_labels) if any(axis_labels) or not labels else labels
    figure, (ax,) = _axes(ax, 1)
    ax.set_title(title)
    if points.shape[1] == 1:
        order = points[:, 0].argsort()
        line: dict[str, Any] = {"marker": "."} | style
        if edges:
            ax.stairs(_image(points, numbers, edges), edges[0], baseline=None, **style)
        else:
            ax.plot(points[order, 0], numbers[order], **line)
        ax.set(xlabel=labels[0], ylabel=label)
        return figure
    across = 1 - vertical
    if edges:
        image = _image(points, numbers, edges)
        drawn: Any = ax.pcolormesh(
            edges[across], edges[vertical], image.T if vertical else image, **style
        )
    else:
        dots = {"s": np.clip(_TOTAL_DOT_AREA / len(points), 0.5, 40), "linewidths": 0} | style
        drawn = ax.scatter(points[:, across], points[:, vertical], c=numbers, **dots)
    sides = [np.ptp(x) for x in edges or points.T]
    if aspect is None:
        aspect = "equal" if max(sides) <= _MAX_ASPECT_RATIO * min(sides) else "auto"
    ax.set(xlabel=labels[across], ylabel=labels[vertical], aspect=aspect)
    ax.yaxis.set_inverted(downward)
    figure.colorbar(drawn, ax=ax, label=label)
    return figure


def posterior(
    grid: Domain | ArrayLike,
    distribution: Posterior,
    *,
    axes: Sequence[Axes] | None = None,
    **options: Any,
) -> Figure:
    """Draw the posterior mean and standard deviation side by side.

    Args:
        grid: The domain of the unknowns.
        distribution: A posterior with one value for each of them.
        axes: Two axes to draw on. The default is a new figure.
        options: Any other arguments of `field`.

    Returns:
        The figure that was drawn on.

    Example:
        >>> problem = saa.problems.ct(size=8, angles=8)
        >>> model = saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(problem.grid))
        >>> figure = saa.plot.posterior(problem.grid, model.posterior())
    """
    _instance(distribution, "distribution", Posterior, "the result of model.posterior()")
    figure, (left, right) = _axes(axes, 2)
    options.setdefault("title", "Posterior mean")
    field(grid, distribution.mean, ax=left, **options)
    # The colour scale of the mean would not suit the standard deviation.
    own = {"title": "Standard deviation", "vmin": None, "vmax": None, "cmap": "magma"}
    options |= own if _as_domain(grid).points.shape[1] > 1 else {"title": own["title"]}
    field(grid, distribution.stddev, ax=right, **options)
    return figure


def history(result: FitResult, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Plot the progress of a fit against the number of evaluations.

    One panel shows F less its final value, in nats, and the other each hyperparameter divided by
    its final value. A dotted line marks the evaluation that became the result.

    Args:
        result: What `fit` returned.
        axes: Two axes to draw on. The default is a new figure.

    Returns:
        The figure that was drawn on.

    Example:
        >>> problem = saa.problems.ct(size=8, angles=8)
        >>> model = saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(problem.grid))
        >>> figure = saa.plot.history(saa.fit(model))
    """
    steps = _instance(result, "result", FitResult, "the result of fit").history
    figure, (left, right) = _axes(axes, 2)
    count = np.arange(1, len(steps) + 1)
    left.plot(count, [step.objective - result.objective for step in steps], "o-")
    left.set_yscale("symlog", linthresh=0.1)
    left.set(xlabel="evaluation", ylabel="F above the result (nats)", title="Objective")
    for name, final in result.hyperparameters.items():
        if result.roles.get(name) in _SCALES:
            values = np.array([step.hyperparameters[name] for step in steps])
            right.plot(count, values / final, "o-", label=_label(name))
    right.set(xlabel="evaluation", ylabel="value / result", title="Hyperparameters")
    right.legend()
    # Any evaluations after the result tried another basin, or measured the curvature.
    best = count[np.argmin([abs(step.objective - result.objective) for step in steps])]
    for ax in (left, right):
        ax.axvline(int(best), color="grey", linestyle=":")
        ax.xaxis.set_major_locator(pyplot.MaxNLocator(integer=True))
    return figure


def profile(
    model_or_mll: InverseModel | SAAMarginalLogLikelihood,
    name: str,
    values: ArrayLike | None = None,
    *,
    ax: Axes | None = None,
    refit: bool = True,
) -> Figure:
    """Plot F, in nats, against one hyperparameter. The model is left as it was.

    Args:
        model_or_mll: A model or its objective, as for `fit`.
        name: A key of `model.hyperparameters()` that holds one positive, settable number.
        values: The values at which to evaluate F. The default is seven, from a third of the current
            value to three times it.
        ax: The axes to draw on. The default is a new figure.
        refit: If true, the other hyperparameters are fitted at each value, which gives the profile
            likelihood. If false they are held, and each value costs one evaluation.

    Returns:
        The figure that was drawn on.

    Raises:
        ValueError: If `name` is not such a key.

    Example:
        >>> problem = saa.problems.ct(size=8, angles=8)
        >>> model = saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(problem.grid))
        >>> figure = saa.plot.profile(model, "lengthscale", refit=False)
    """
    refit = _option(refit, "refit", (False, True))
    positions, objectives = _objective_profile(model_or_mll, name, values, refit)
    figure, (ax,) = _axes(ax, 1)
    ax.semilogx(positions, objectives - objectives.min(), "o-")
    if refit:
        # This level is half the 95 % quantile of χ² with one degree of freedom.
        ax.axhline(1.92, color="grey", linestyle="--", label="95 % interval")
        ax.legend()
    ax.set(xlabel=_label(name), ylabel="F above its least (nats)", title="Profile of F")
    return figure


def z_scores(validation: CrossValidation, *, axes: Sequence[Axes] | None = None) -> Figure:
    """Compare the held-out z-scores with the standard normal, in a histogram and a Q–Q plot.

    Args:
        validation: What `cross_validate` returned.
        axes: Two axes to draw on. The default is a new figure.

    Returns:
        The figure that was drawn on.

    Example:
        >>> problem = saa.problems.ct(size=8, angles=8)
        >>> model = saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(problem.grid))
        >>> figure = saa.plot.z_scores(saa.cross_validate(model))
    """
    _instance(validation, "validation", CrossValidation, "the result of cross_validate")
    scores = np.sort(validation.z_scores.cpu().numpy())
    figure, (left, right) = _axes(axes, 2)
    bins = np.linspace(-5, 5, 41)
    left.hist(scores.clip(-5, 5), bins.tolist(), density=True, label="held out")
    left.plot(bins, _normal.pdf(bins), "k--", label="if the model is right")
    left.set(
        xlabel="z-score (the end bins take all beyond)",
        ylabel="density",
        title=f"{validation.coverage:.1%} inside their 95 % intervals",
    )
    left.legend()
    right.plot(_normal.ppf((np.arange(len(scores)) + 0.5) / len(scores)), scores, ".")
    right.axline((0, 0), slope=1, color="k", linestyle="--")
    right.set(xlabel="normal quantile", ylabel="z-score", title="Quantiles")
    return figure


def _section(
    points: np.ndarray, numbers: np.ndarray, edges: tuple[np.ndarray, ...], section: Any
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...], str]:
    """Return the points, values and cell edges of a 2-D section, and a caption that locates it."""
    axis, place = (2, None) if section is None else section
    if points.shape[1] != 3 or axis not in (0, 1, 2):
        raise ValueError(
            f"section needs three dimensions and an axis of 0 to 2, but got {section}."
        )
    ends = edges[axis] if edges else points[:, axis]
    place = (ends.min() + ends.max()) / 2 if place is None else place
    if not ends.min() <= place <= ends.max():
        raise ValueError(
            f"section must lie between {ends.min():g} and {ends.max():g}, but got {place}."
        )
    distances = np.abs(points[:, axis] - place)
    place = points[distances.argmin(), axis] if edges else place
    kept = (
        points[:, axis] == place
        if edges
        else distances <= np.quantile(distances, _SECTION_FRACTION)
    )
    others = edges[:axis] + edges[axis + 1 :]
    return (
        np.delete(points[kept], axis, axis=1),
        numbers[kept],
        others,
        f"axis {axis} at {place:g}",
    )


def _image(points: np.ndarray, numbers: np.ndarray, edges: tuple[np.ndarray, ...]) -> np.ndarray:
    image = np.full([len(x) - 1 for x in edges], np.nan)
    cells = ((x - ends[0]) // (ends[1] - ends[0]) for x, ends in zip(points.T, edges, strict=True))
    image[tuple(x.astype(int) for x in cells)] = numbers
    return image


def _axes(given: Any, count: int) -> tuple[Figure, list[Axes]]:
    if given is None:
        given = pyplot.subplots(1, count, figsize=(5.5 * count, 4.4), layout="compressed")[1]
    axes = list(np.ravel(given))
    if len(axes) != count:
        raise ValueError(f"This picture needs {count} axes, but got {len(axes)}.")
    return axes[0].figure, axes
