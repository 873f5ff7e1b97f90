"""Kriging from the nearest point data, whose error has a variance in closed form.

That exceeds the posterior variance by the variance of what the other data add. So draws are needed
only for this small difference.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._domains.points import Points
from .._operators.matrices import Diagonal, Sparse
from .._operators.neighbors import among, regress_last
from .._operators.operator import Operator
from .._operators.structure import as_scipy, padded_rows, picked_columns
from .._operators.vecchia import jitter, with_jitter
from .._support.memory import blocks
from .._system.system import System

# Each of p quantities is predicted from k data, where p k² stays within a budget of about a second
# and k within these limits. Any k gives the right variance; a larger one leaves less to sampling.
_BUDGET, _FEWEST, _MOST = 3e7, 32, 150
# A quantity that is made of more unknowns than this is not local.
_MAX_TERMS = 100
# The entries of the small matrices that are worked on at once, which then stay in a CPU's cache.
_BATCH = 2**19


class LocalPrediction(NamedTuple):
    """`weights` (p, m) on the data, and the `variances` (p,) of their errors under the kernel.

    Jitter raises those variances by up to `rounding` (p,).
    """

    weights: Operator
    variances: Tensor
    rounding: Tensor


def beats_smoothing(system: System) -> bool:
    """Whether a map is of scattered points, whose variances are rough, and is within budget."""
    field = system.fields[0]
    return isinstance(field.domains[-1], Points) and field.size * _FEWEST**2 <= _BUDGET


def local_prediction(
    system: System, functionals: Operator, *, is_map: bool = False
) -> LocalPrediction | None:
    """None unless each datum is one unknown of a plain field, and each functional a few.

    If it `is_map` of all unknowns, the fewest neighbours are accurate enough.
    """
    fields, picks, matrix = system.fields, picked_columns(system.forward), as_scipy(functionals)
    plain = len(fields) == 1 and fields[0].is_exact and fields[0].placement is None
    if not plain or picks is None or matrix is None or not isinstance(system.noise, Diagonal):
        return None
    near = _FEWEST if is_map else int(np.clip((_BUDGET / matrix.shape[0]) ** 0.5, _FEWEST, _MOST))
    counts, like = np.diff(matrix.indptr), system.data
    if not 0 < counts.min() <= counts.max() <= _MAX_TERMS or len(like) <= near:
        return None
    terms, factors = padded_rows(matrix)
    cells = fields[0].positions_in_cells().numpy()
    centres = cells[terms[np.arange(len(terms)), abs(factors).argmax(axis=1)]]
    nearest = KDTree(cells[picks[0].cpu().numpy()]).query(centres, k=near)[1]
    places, noise, solved = fields[0].locations().to(like.device), system.noise.diagonal(), []
    for block in blocks(len(terms), (near + terms.shape[1]) ** 2, _BATCH):
        rows, own, weights = (
            torch.from_numpy(x[block]).to(like.device) for x in (nearest, terms, factors)
        )
        here = places[torch.cat([picks[0][rows], own.long()], dim=1)]
        kernel = with_jitter(among(fields[0].kernel, here).permute(2, 0, 1).contiguous()).double()
        # From the unknowns near by to their data, and from the functional's own to it.
        mixing = kernel.new_zeros(len(rows), near + 1, kernel.shape[1])
        mixing[:, :near, :near] = torch.diag_embed(picks[1][rows].double())
        mixing[:, near, near:] = weights
        joint = mixing @ kernel @ mixing.mT
        joint.diagonal(dim1=1, dim2=2)[:, :near] += noise[rows]
        solved.append((*regress_last(with_jitter(joint)), joint[:, -1, -1].clone()))
    on_data, variances, priors = map(torch.cat, zip(*solved, strict=True))
    matrix = Sparse.from_rows(nearest, on_data.cpu().numpy(), len(like))
    # Each of the two jitters acts on the quantity, and on the data that predict it.
    rounding = 4 * jitter(near + terms.shape[1], like.dtype) * priors
    return LocalPrediction(matrix.to(like), variances.to(like), rounding.to(like))
