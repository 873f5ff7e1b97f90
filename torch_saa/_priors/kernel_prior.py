"""A prior with any GPyTorch kernel."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from torch import Tensor

from .._domains.domain import Domain
from .._domains.extension import Extension
from .._domains.kernel import BoundKernel
from .._domains.points import Points, as_domain
from .._operators.adapters import adopt
from .._operators.matrices import Diagonal, Sparse
from .._operators.operator import Operator
from .._operators.psi import Congruence
from .._operators.sampling import Sampler
from .._support.cache import Cache, version_of
from .._support.constraints import needs_start, start_positive, value_of
from .._support.graphs import Live
from .._support.inputs import as_locations, instance
from .._support.modes import plain_modes
from .._support.random import generator
from .._support.roles import parameter_records
from .._support.signatures import ArrayLike, MeanLike
from .._support.state import Constants, is_restated
from .elsewhere import Extrapolator, with_trend
from .field import Field
from .matern_kernel import SavedSmoothness
from .means import DriftMean, FixedMean, LearnedConstant, Trend, as_mean, trend_of
from .prior import Growth, Prior
from .stationarity import is_known_isotropic, is_known_stationary, proves_stationary

# The number of random points over which the kernel's variance is averaged, and with which every
# point is paired to test stationarity. It is untuned, and does not affect Q for a stationary
# kernel.
_SAMPLE_SIZE = 12
# The default length scale, as a fraction of the domain's extent. It is an untuned start value.
_START_LENGTH = 0.2
# A length scale beyond this many extents of the domain is poorly determined, and gets a note. The
# value is untuned, and affects nothing but that note.
_FAR_BEYOND_DOMAIN = 3.0
# The attributes in which GPyTorch's kernels keep a factor on the whole kernel.
_FACTORS = ("raw_outputscale", "raw_variance")
# A kernel parameter whose name ends in one of these is reported with the prefix "kernel_".
_RESERVED_KEYS = ("noise", "variance", "mean", "lengthscale")


class GaussianPrior(SavedSmoothness, Constants, Prior):
    """A Gaussian process prior with any GPyTorch kernel and mean.

    Both modules are converted to float64 in place.

    Args:
        domain: A `Domain`, or (n, dim) points. A stationary kernel on a `Grid` is applied by FFT.
        covar_module: The kernel, which keeps its own start values and constraints.
        mean_module: The mean, in any form that `MaternPrior` takes. The default is zero.

    Raises:
        ValueError: If the kernel has a batch shape, or several outputs for each point.

    Example:
        >>> from gpytorch.kernels import RBFKernel, ScaleKernel
        >>> saa.GaussianPrior(saa.Grid(5), ScaleKernel(RBFKernel())).sample(2).shape
        torch.Size([2, 5])
    """

    _points: Tensor
    _first_scale: Tensor | None
    _live_scale: Live | None = None

    @plain_modes
    def __init__(
        self, domain: Domain | ArrayLike, covar_module: Kernel, mean_module: MeanLike | None = None
    ) -> None:
        super().__init__()
        self._domain = as_domain(domain)
        self.domain = domain if isinstance(domain, Domain) else self._domain.points
        self.column_names = getattr(self._domain, "column_names", ())
        self.covar_module = instance(covar_module, "covar_module", Kernel, "a GPyTorch kernel")
        if covar_module.batch_shape:
            raise ValueError("covar_module must have no batch shape. Build one model for each.")
        if type(covar_module).num_outputs_per_input is not Kernel.num_outputs_per_input:
            _check_one_output(covar_module, self._domain.points[:1])
        self.mean_module = as_mean("zero" if mean_module is None else mean_module)
        self._hold(_points=self._domain.points, _first_scale=None)
        if not self._domain.has_axes and any(
            x.has_lengthscale and x.lengthscale.numel() > 1 for x in self._kernels()
        ):
            raise ValueError(
                f"A {type(self._domain).__name__} has no axes to give each a length scale of its "
                "own. Leave out ard=True, or ard_num_dims."
            )
        positions, count = self._domain.embed(self._points), len(self._points)
        self._centre = positions.mean(dim=0)
        chosen = generator(0).choice(count, min(count, _SAMPLE_SIZE), replace=False)
        self._sample = positions[torch.from_numpy(chosen)]
        self._cache = Cache()
        self.to("cpu", torch.float64)
        with torch.no_grad():
            self._mean_values()

    @property
    def size(self) -> int:
        return len(self._points)

    @property
    def variance(self) -> Tensor:
        """The kernel's variance, in squared units of the unknowns.

        If it varies in space, this is its average over a few of the points.
        """
        return self._kernel().variances(self._sample).mean()

    def covariance(self) -> Operator:
        plain = adopt(self._domain.covariance(self._kernel()), self.size)
        scale = self._scale
        return plain if scale is None else Congruence(Diagonal(scale, order=self.size), plain)

    def sampler(self, *, rough: bool = False) -> Sampler:
        draw, scale = self._domain.sampler(self._kernel(), rough=rough), self._scale
        return draw if scale is None else lambda rng, count: scale[:, None] * draw(rng, count)

    def extension(self, locations: Tensor, **given: Tensor) -> Extension:
        places = as_locations(locations, self._points.shape[1])
        found = self._domain.extension(places, self._kernel())
        if found.remainder and is_restated(type(self), "covariance", "extension"):
            warnings.warn(
                f"{type(self).__name__} has a covariance of its own, but between its points only "
                "the kernel is known, so that is used. Put the change into the kernel instead.",
                stacklevel=2,
            )
        interpolator = found.matrix if found.of_mean is None else found.of_mean
        places = self._domain.aligned(places)
        extrapolator = Extrapolator(self._domain.points, places, interpolator)
        found = self._with_scale(
            replace(found, of_mean=interpolator), places, extrapolator, given.get("scale")
        )
        return self._with_mean(
            found, places.to(self._points), extrapolator, given.get("covariates")
        )

    def fixed_mean(self) -> Tensor:
        return self._points.new_zeros(self.size) if self.trends() else self._mean_values()

    def trends(self) -> list[Trend]:
        trend = trend_of(self.mean_module, self._points)
        return [] if trend is None else [trend]

    def fields(self) -> list[Field]:
        kernel, embed = self._kernel(), self._domain.embed
        is_exact = kernel.batched and not is_restated(type(self), "covariance", "fields")
        placement = self._cache.get("placement", self._scale, self._placement)

        def between(left: Tensor, right: Tensor) -> Tensor:
            return kernel(embed(left), embed(right))

        return [Field((self._domain,), between, is_exact=is_exact, placement=placement)]

    def hyperparameters(self) -> dict[str, Tensor]:
        return {name: value for name, (value, _) in self._values_and_roles().items()}

    @torch.no_grad()
    def roles(self) -> dict[str, str]:
        return {name: role for name, (_, role) in self._values_and_roles().items()}

    def start(self, gain: Growth, *, everything: bool = False) -> None:
        lengths = [x for x in self._kernels() if x.has_lengthscale]
        if lengths := [x for x in lengths if needs_start(x.raw_lengthscale, everything)]:
            # If there are several length scales, they keep their ratios.
            usual = torch.stack([x.lengthscale.log().mean() for x in lengths]).mean()
            for kernel in lengths:
                ratio = (kernel.lengthscale.log().mean() - usual).exp()
                default = ratio.new_tensor(self._default_lengthscale())
                start_positive(kernel, "raw_lengthscale", ratio * default)
        scales = [x for x in _variances(self.covar_module) if needs_start(getattr(*x), everything)]
        factor = gain(self.covariance()) if scales else 1.0
        for owner, name in scales:
            start_positive(owner, name, factor * value_of(owner, name))

    def notes(self, prefix: str = "") -> Iterator[str]:
        yield from self._domain.notes(self._kernel())
        for scales in self._lengthscales().values():
            values = np.ravel(scales.tolist())
            cells, extents = self._domain.resolution, self._domain.extents
            if not self._has_length_for_each_axis():
                cells, extents = cells.min(), extents.max()
            if (values < cells).any():
                yield (
                    f"The {prefix}lengthscale is below the size of a cell on some axis, so "
                    "along it the prior is close to white noise. Refine the grid if the data hold "
                    "finer detail."
                )
            if (values > _FAR_BEYOND_DOMAIN * extents).any():
                yield (
                    f"The {prefix}lengthscale is far beyond the domain, which cannot reveal its "
                    "value. The field may hold a trend: try a DriftMean."
                )

    @property
    def _scale(self) -> Tensor | None:
        if self._live_scale is None or self._first_scale is None:
            return self._first_scale
        return self._live_scale.like(self._first_scale, "scale")

    def _with_scale(
        self, found: Extension, places: Tensor, extrapolator: Extrapolator, given: Any
    ) -> Extension:
        """Apply the prior's scale to `found`. `given` is the user's scale (q,) at `places`."""
        if (scale := self._scale) is None:
            if given is not None:
                raise ValueError("This prior has no scale, so at() takes none. Leave it out.")
            return found
        there = extrapolator.values(scale[:, None], given, "scale")[:, 0]
        if given is not None and (there < 0).any():
            raise ValueError(f"scale must be zero or positive, but has {there.min():g}.")
        if not scale.all():
            # An unknown with zero variance carries no information about its neighbours.
            informative = np.flatnonzero(scale.cpu().numpy())
            others = Points(self._domain.embed(self._domain.points)[torch.from_numpy(informative)])
            picks = Sparse.selection(informative, self.size).to(scale)
            kriged = others.extension(self._domain.embed(places), self._kernel()).after(picks)
            found = replace(kriged, of_mean=found.of_mean)
        return found.scaled(scale, there.clamp_min(0))

    def _with_mean(
        self, found: Extension, places: Tensor, extrapolator: Extrapolator, covariates: Any
    ) -> Extension:
        """Add the prior's mean at the `places` (q, dim) to `found`."""
        mean = self.mean_module
        assert found.of_mean is not None
        if isinstance(mean, DriftMean):
            there = extrapolator.values(mean.covariates, covariates, "covariates")
            return with_trend(found, mean.covariates, there)
        here = self._mean_values()[:, None]
        if isinstance(mean, FixedMean) and mean.values.ndim:
            there = extrapolator.values(here, covariates, "covariates")
        elif covariates is not None:
            raise ValueError("This prior's mean has no covariates, so at() takes none.")
        elif isinstance(mean, FixedMean | LearnedConstant):
            return found
        elif (trend := trend_of(mean, places)) is not None:
            return with_trend(found, self.trends()[0].design, trend.design)
        else:
            there = mean(places).reshape(-1, 1)
        return replace(found, offset=(there - found.of_mean.times(here))[:, 0])

    def _has_length_for_each_axis(self) -> bool:
        return False

    def _default_lengthscale(self) -> np.ndarray | float:
        extents = self._domain.extents
        longest = extents.max() or 1.0
        each = self._has_length_for_each_axis()
        return _START_LENGTH * (np.where(extents > 0, extents, longest) if each else longest)

    def _kernels(self) -> list[Kernel]:
        return [x for x in self.covar_module.modules() if isinstance(x, Kernel)]

    def _lengthscales(self) -> dict[str, Tensor]:
        scales = [x.lengthscale.flatten() for x in self._kernels() if x.has_lengthscale]
        return {"lengthscale": torch.cat(scales).squeeze(0)} if scales else {}

    def _mean_values(self) -> Tensor:
        values = self.mean_module(self._points)
        if values.shape not in ((self.size,), (self.size, 1)):
            raise ValueError(
                f"The mean must give one value for each of the {self.size} points, "
                f"but gave shape {tuple(values.shape)}."
            )
        return values.flatten()

    def _kernel(self) -> BoundKernel:
        """Return the kernel together with what is known of its structure."""
        if is_known_stationary(self.covar_module):
            isotropic = is_known_isotropic(self.covar_module)
            return BoundKernel(
                self.covar_module,
                stationary=True,
                centre=self._centre,
                like=self._points,
                batched=True,
                isotropic=isotropic,
                cache=self._cache,
            )
        unchecked = BoundKernel(self.covar_module, False, 0 * self._centre, self._points)
        if not self.covar_module.is_stationary:
            return unchecked
        spacing = torch.from_numpy(self._domain.resolution)

        def check() -> bool:
            positions = self._domain.embed(self._domain.points)
            return proves_stationary(unchecked, positions, self._sample, spacing)

        # The kernel's values reveal changes that its version misses, such as eval() or a tensor in
        # a closure. Adjacent points are included, since a short-range kernel is zero elsewhere.
        with torch.no_grad():
            values = unchecked(self._sample, torch.cat([self._sample, self._sample + spacing]))
        verdict = self._cache.get("stationary", (version_of(self.covar_module), values), check)
        return replace(unchecked, stationary=verdict)

    def _placement(self) -> Sparse | None:
        if self._scale is None:
            return None
        return Sparse.from_scipy(scipy.sparse.diags_array(self._scale.detach().cpu().numpy()))

    def _values_and_roles(self) -> dict[str, tuple[Tensor, str]]:
        found = {"variance": (self.variance, "variance")}
        found |= {name: (x, "length") for name, x in self._lengthscales().items()}
        found |= _other_kernel_values(self.covar_module)
        coefficients = {x.key: x.coefficients for x in self.trends()} or {
            f"mean_{x.name}": x.value
            for x in parameter_records(self.mean_module)
            if x.name != "raw_constant"
        }
        level = getattr(self.mean_module, "coefficients", None)
        if level is None:
            values = self._mean_values()
            level = values[0] + (values - values[0]).mean()
        return found | {
            name: (x, "coefficient") for name, x in (coefficients | {"mean": level}).items()
        }

    def _set_mean(self, value: Any) -> None:
        before, self.mean_module = (
            self.mean_module,
            as_mean(value, self.parameters()).to(self._points),
        )
        try:
            with torch.no_grad():
                self._mean_values()
        except Exception:
            self.mean_module = before
            raise


def _check_one_output(kernel: Kernel, point: Tensor) -> None:
    if kernel.num_outputs_per_input(point, point) != 1:
        raise ValueError(
            "A kernel with several outputs for each point, such as MultitaskKernel, is not "
            "supported. Use MultitaskPrior(space, num_tasks)."
        )


def _other_kernel_values(kernel: Kernel) -> dict[str, tuple[Tensor, str]]:
    """Return the value and role of each parameter other than the variance and the length scales.

    An example is "period_length". Parameters with the same name are joined into a vector.
    """
    found: dict[str, tuple[Tensor, str]] = {}

    def is_other(path: str) -> bool:
        return path.rpartition(".")[2] != "raw_lengthscale" and path != "raw_outputscale"

    for record in parameter_records(kernel, wanted=is_other):
        attribute = record.name.rpartition(".")[2]
        key = attribute.removeprefix("raw_")
        key = f"kernel_{key}" if key.endswith(_RESERVED_KEYS) else key
        earlier = found[key][0].reshape(-1) if key in found else record.value.new_zeros(0)
        value = torch.cat([earlier, record.value.reshape(-1)]).squeeze(0)
        found[key] = value, "scale" if attribute in _FACTORS else record.role
    return found


def _variances(kernel: Kernel) -> list[tuple[Kernel, str]]:
    """Return the owners and names of the raw parameters that together scale the whole `kernel`."""
    if isinstance(kernel, AdditiveKernel):
        return [place for part in kernel.kernels for place in _variances(part)]
    if isinstance(kernel, ProductKernel):
        return next(filter(None, map(_variances, kernel.kernels)), [])
    return [(kernel, name) for name in _FACTORS if hasattr(kernel, name)]
