"""Learn the noise level and the prior of a large linear inverse problem from its data.

The names below, and the modules `problems` and `plot`, are the whole public interface.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from . import problems
from ._errors import ConvergenceWarning
from ._estimate import Diagnostics, Estimate
from ._fit.driver import fit
from ._fit.result import FitResult
from ._grid import Grid
from ._means import DriftMean
from ._mll import SAAMarginalLogLikelihood
from ._model import InverseModel
from ._noise import GaussianNoise
from ._operators.forward import per_frame
from ._operators.function import FunctionOperator
from ._posterior import Posterior
from ._preconditioners.bases import ChebyshevBasis, SplineBasis
from ._priors import GaussianPrior, KroneckerPrior, MaternPrior
from ._rays import straight_rays

__version__ = "0.1.0"

__all__ = [
    "ChebyshevBasis",
    "ConvergenceWarning",
    "Diagnostics",
    "DriftMean",
    "Estimate",
    "FitResult",
    "FunctionOperator",
    "GaussianNoise",
    "GaussianPrior",
    "Grid",
    "InverseModel",
    "KroneckerPrior",
    "MaternPrior",
    "Posterior",
    "SAAMarginalLogLikelihood",
    "SplineBasis",
    "fit",
    "per_frame",
    "problems",
    "straight_rays",
]


def __getattr__(name: str) -> _ModuleType:
    # `plot` needs matplotlib, which is optional, so it loads on first use.
    if name == "plot":
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
