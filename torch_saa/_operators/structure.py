"""Rules that choose an algorithm from the structure of the operators.

Each function tries the special cases that it knows, and ends with a route for any operator.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._support.memory import blocks
from .._support.process_group import SINGLE_PROCESS, ProcessGroup
from .composite import BlockDiagonal, Kronecker, Product
from .counting import Counted, counted_like, uncounted
from .large import LargeDense, LargeSparse
from .matrices import (
    DENSE_ENTRY_COST,
    LARGE_ENTRIES,
    SPARSE_ENTRY_COST,
    Dense,
    Diagonal,
    Identity,
    Sparse,
)
from .operator import Operator, Transposed
from .psi import Congruence, Psi
from .scattered import KernelCovariance
from .shards import Shards

# Forming the spatial block A Q Aᵀ of a frame costs one spatial product for each of its rows.
# Without the block, Lanczos spends a few hundred products on each frame, so they break even near
# this number.
_MAX_BLOCK_ROWS_PER_FRAME = 250
# The block is not stored beyond this order. It is an untuned round number: 134 MB in float64.
_MAX_BLOCK_ROWS = 4096
# An allowance for the arrays of a kernel matrix's size that are alive at once: itself, its
# derivatives and its gradient. It is a round figure, and decides only between storing and
# recomputing.
_KERNEL_COPIES = 6


def stored(prior: Operator, memory_limit: float) -> Operator:
    """Return Q with each kernel matrix stored, if that takes under `memory_limit` bytes."""
    if isinstance(prior, KernelCovariance):
        fits = _KERNEL_COPIES * prior.dtype.itemsize * prior.numel() <= memory_limit
        return prior.stored() if fits else prior
    return prior.with_parts(lambda part: stored(part, memory_limit))


def scaled(covariance: Operator, factor: Tensor) -> Operator:
    """Return `covariance` times the positive scalar `factor`."""
    order = covariance.shape[0]
    if isinstance(covariance, Diagonal):
        return Diagonal(factor * covariance.scale, *covariance.weights, order=order)
    return Congruence(Diagonal(factor.sqrt()[None], order=order), covariance)


def rescaled(covariance: Operator, factors: Tensor) -> Operator:
    """Return `covariance` with its standard deviations times the constant `factors` (m,)."""
    order = covariance.shape[0]
    if isinstance(covariance, Diagonal):
        return Diagonal(covariance.scale, *covariance.weights, factors**2, order=order)
    return Congruence(Diagonal(factors, order=order), covariance)


def project(forward: Operator, prior: Operator, group: ProcessGroup = SINGLE_PROCESS) -> Operator:
    """Return A Q Aᵀ (m, m), keeping any structure that A and Q share."""
    if isinstance(forward, Identity):
        return prior
    if isinstance(forward, Shards):
        # Each rank holds its rows of A, and takes its share of the columns through Q.
        everywhere = Identity(prior.zeros(0), order=prior.shape[0])
        return Congruence(forward, Congruence(everywhere, prior, group=ProcessGroup(shared=True)))
    if isinstance(forward, Product):
        return Congruence(forward.outer, project(forward.inner, prior, group))
    if _factors_conform(forward, whole := uncounted(prior)):
        block = project(forward.fast, counted_like(prior, whole.fast), group)
        return Kronecker(project(forward.slow, whole.slow), block)
    return Congruence(forward, prior, group=group)


def with_stored_frames(signal: Operator) -> Operator:
    """Store the spatial block in a result of `project`, if that speeds up many products."""
    if isinstance(signal, Congruence) and not isinstance(signal.prior, Counted):
        return Congruence(signal.forward, with_stored_frames(signal.prior), group=signal.group)
    if isinstance(signal, Kronecker):
        most = min(_MAX_BLOCK_ROWS_PER_FRAME * signal.slow.shape[0], _MAX_BLOCK_ROWS)
        # Forming and differentiating the block is repaid only by products that are much cheaper.
        is_cheaper = 2 * DENSE_ENTRY_COST * signal.fast.numel() < signal.fast.cost
        if signal.fast.shape[0] <= most and is_cheaper:
            return Kronecker(signal.slow, Dense(signal.fast.to_dense()))
    return signal


def is_projection_of(signal: Operator, prior: Operator) -> bool:
    """Whether `signal` is A `prior` Aᵀ, with no other structure in between."""
    while isinstance(signal, Congruence):
        signal = signal.prior
    return signal is prior


def separable_factors(psi: Psi) -> tuple[Operator, Operator] | None:
    """Return (K_t, K_s) if Ψ = K_t ⊗ K_s + I ⊗ D for a diagonal D.

    Two eigendecompositions solve that exactly.
    """
    if isinstance(signal := psi.signal, Kronecker) and frame_noise(psi.noise, signal) is not None:
        return signal.slow, signal.fast
    return None


def separable_with_gaps(psi: Psi) -> tuple[Kronecker, Tensor] | None:
    """Return K_t ⊗ K_s and the observed rows (m,), if Ψ is separable except for missing data."""
    signal = psi.signal
    if not (isinstance(signal, Congruence) and isinstance(signal.prior, Kronecker)):
        return None
    rows, weights = picked_columns(signal.forward) or (None, None)
    if rows is None or weights is None or (weights != 1).any() or len(rows.unique()) < len(rows):
        return None
    return None if frame_noise(psi.noise, signal.prior, rows) is None else (signal.prior, rows)


@torch.no_grad()
def frame_noise(noise: Operator, signal: Operator, rows: Tensor | None = None) -> Tensor | None:
    """Return the noise variances of one frame of a Kronecker `signal`, if all frames share them.

    `rows` (m,) are those of `signal` that the noise belongs to, if it has gaps.
    """
    if not isinstance(noise, Diagonal):
        return None
    variances, width = noise.diagonal(), signal.fast.shape[0]
    if noise.is_uniform:
        return variances[:1].expand(width)
    channels = (torch.arange(len(variances), device=noise.device) if rows is None else rows) % width
    shared = variances.mean().repeat(width).index_put_((channels,), variances)
    return shared if torch.equal(shared[channels], variances) else None


def cross_factors(forward: Operator, prior: Operator) -> tuple[Operator, Operator]:
    """Return the two Kronecker factors of Q Aᵀ, for a Ψ that is separable except for any gaps."""
    forward = forward.inner if isinstance(forward, Product) else forward
    time, space = uncounted(prior).parts
    return Product(time, forward.slow.mT), Product(counted_like(prior, space), forward.fast.mT)


def compose(forward: Operator, basis: Operator, group: ProcessGroup = SINGLE_PROCESS) -> Operator:
    """Evaluate A U (m, r) for U = `basis` (n, r), so that products with it do not involve A.

    The result keeps the sparse or Kronecker structure that A and U share.
    """
    if isinstance(forward, Identity):
        return basis
    if isinstance(forward, Product):
        inner = compose(forward.inner, basis, group)
        stored = isinstance(inner, Dense | Sparse)
        return compose(forward.outer, inner, group) if stored else Product(forward.outer, inner)
    if _factors_conform(forward, basis):
        return Kronecker(
            compose(forward.slow, basis.slow), compose(forward.fast, basis.fast, group)
        )
    if isinstance(basis, Kronecker) and _has_frames_of(forward, basis.fast.shape[0]):
        frames = BlockDiagonal(*(compose(block, basis.fast, group) for block in forward.blocks))
        identity = Identity(basis.zeros(0), order=basis.fast.shape[1])
        return Product(frames, Kronecker(basis.slow, identity))
    if isinstance(forward, Shards):
        return forward.with_part(compose(forward.part, basis))
    if isinstance(forward, LargeDense) and isinstance(basis, Sparse):
        return Dense(forward.times_sparse(basis))
    if isinstance(forward, Sparse | LargeSparse) and isinstance(basis, Sparse):
        matrix = scipy.sparse.vstack(
            [x @ basis.to_scipy() for _, x in _scipy_blocks(forward)], "csr"
        )
        if SPARSE_ENTRY_COST * matrix.nnz < DENSE_ENTRY_COST * matrix.shape[0] * matrix.shape[1]:
            return Sparse.from_scipy(matrix, copy=False).to(forward.device, forward.dtype)
        return Dense(torch.from_numpy(matrix.toarray()).to(forward.device))

    def columns(block: slice) -> Tensor:
        return forward.times(basis.times(basis.unit_vectors(block)))

    zeros = forward.zeros(forward.shape[0], basis.shape[1])
    return Dense(group.fill_columns(zeros, columns, Product(forward, basis).column_blocks))


def select_rows(selection: Operator, forward: Operator) -> Operator:
    """Return `selection` · A, for a sparse matrix `selection` that picks rows of A."""
    selection = selection.to(forward.device)
    if isinstance(forward, Sparse):
        return Sparse.from_scipy(selection.to_scipy() @ forward.to_scipy()).to(forward.device)
    if isinstance(forward, Dense):
        return Dense(selection.times(forward.matrix))
    if isinstance(forward, Product) and isinstance(forward.outer, Sparse):
        return Product(select_rows(selection, forward.outer), forward.inner)
    return Product(selection, forward)


def chain(forward: Operator, placement: Operator) -> Operator:
    """Return A · `placement` for a sparse `placement`, in a form that keeps the structure of A."""
    if isinstance(placement, Identity):
        return forward
    if isinstance(forward, Product):
        return Product(forward.outer, chain(forward.inner, placement))
    if _factors_conform(forward, placement):
        return Kronecker(chain(forward.slow, placement.slow), chain(forward.fast, placement.fast))
    if isinstance(forward, Sparse) and isinstance(placement, Sparse):
        return Sparse.from_scipy(forward.to_scipy() @ placement.to_scipy()).to(forward.zeros(0))
    return Product(forward, placement)


def as_scipy(operator: Operator) -> scipy.sparse.csr_array | None:
    """Return `operator` as a SciPy matrix if it is built from small sparse ones, or else None."""
    if isinstance(operator, Sparse):
        return operator.to_scipy()
    if picks := picked_columns(operator):
        columns, weights = (x.cpu().numpy() for x in picks)
        entries = weights, columns, np.arange(len(columns) + 1)
        return scipy.sparse.csr_array(entries, shape=tuple(operator.shape))
    if not isinstance(operator, Product | Kronecker):
        return None
    first, second = map(as_scipy, operator.parts)
    if first is None or second is None:
        return None
    if isinstance(operator, Product):
        return first @ second
    is_small = first.nnz * second.nnz <= LARGE_ENTRIES
    return scipy.sparse.csr_array(scipy.sparse.kron(first, second)) if is_small else None


def padded_rows(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns and the values (m, t) of each row. Short rows get zeros as padding."""
    counts = np.diff(matrix.indptr)[:, None]
    terms = np.arange(counts.max())
    slots = (matrix.indptr[:-1, None] + np.minimum(terms, counts - 1)).clip(0)
    return matrix.indices[slots], matrix.data[slots] * (terms < counts)


def stored_sparse(operator: Operator) -> scipy.sparse.csr_array | None:
    """Return a view of the sparse matrix that `operator` is, or selects rows of, or else None."""
    if isinstance(operator, Product) and isinstance(operator.inner, LargeSparse):
        operator = operator.inner
    return operator.to_scipy() if isinstance(operator, Sparse | LargeSparse) else None


def reads_rows(operator: Operator) -> bool:
    """Whether A is a large dense matrix, which `compose` reads once for a sparse basis."""
    if isinstance(operator, Product | Transposed):
        return reads_rows(operator.parts[-1])
    if isinstance(operator, Shards):
        return operator.are_all_dense
    return isinstance(operator, LargeDense)


def _scipy_blocks(forward: Operator) -> Iterator[tuple[slice, scipy.sparse.csr_array]]:
    matrix = forward.to_scipy()
    for cut in blocks(matrix.shape[0], matrix.nnz // matrix.shape[0] + 1):
        yield cut, matrix[cut]


def side_by_side(parts: list[Operator]) -> Operator:
    """Return the block row [M₁ M₂ ...] of operators with equal numbers of rows."""
    if len(parts) == 1:
        return parts[0]
    like = parts[0].zeros(0)
    if all(isinstance(part, Sparse) for part in parts):
        return Sparse.from_scipy(scipy.sparse.hstack([x.to_scipy() for x in parts])).to(like)
    adding = scipy.sparse.hstack([scipy.sparse.eye_array(parts[0].shape[0])] * len(parts))
    return Product(Sparse.from_scipy(adding).to(like), BlockDiagonal(*parts))


def picked_columns(forward: Operator) -> tuple[Tensor, Tensor] | None:
    """Return the column (m,) and the value (m,) in each row of A, if each row has one entry."""
    if isinstance(forward, Identity):
        size = forward.shape[0]
        return torch.arange(size, device=forward.device), forward.zeros(size) + 1
    if isinstance(forward, Sparse) and (forward.csr.crow_indices().diff() == 1).all():
        return forward.csr.col_indices().long(), forward.csr.values()
    if not isinstance(forward, Product | Kronecker):
        return None
    first, second = map(picked_columns, forward.parts)
    if first is None or second is None:
        return None
    if isinstance(forward, Product):
        return second[0][first[0]], first[1] * second[1][first[0]]
    columns = first[0][:, None] * forward.fast.shape[1] + second[0]
    return columns.flatten(), torch.outer(first[1], second[1]).flatten()


def used_columns(operator: Operator) -> Tensor:
    """Return a mask (n,) that is false for the columns that are known to be zero."""
    if isinstance(operator, Dense):
        return operator.matrix.any(dim=0)
    if isinstance(operator, Sparse):
        return operator.t_csr.crow_indices().diff() > 0
    if isinstance(operator, LargeSparse):
        return used_columns(operator.operator)
    if isinstance(operator, Shards):
        return operator.total(used_columns(operator.part).int()) > 0
    if isinstance(operator, Product) and isinstance(operator.outer, Sparse):
        return used_columns(operator.inner)
    return operator.zeros(operator.shape[1]) == 0


def without_empty_columns(operator: Operator) -> tuple[Operator, Tensor]:
    """Return `operator` restricted to its `used_columns`, and that mask (n,)."""
    used = used_columns(operator)
    return operator if used.all() else _on_columns(operator, used), used


def _on_columns(operator: Operator, used: Tensor) -> Operator:
    if isinstance(operator, Dense):
        return Dense(operator.matrix[:, used])
    if isinstance(operator, Shards):
        return operator.with_part(_on_columns(operator.part, used))
    if isinstance(operator, Product):
        return Product(operator.outer, _on_columns(operator.inner, used))
    if not isinstance(operator, Sparse | LargeSparse):
        spread = Sparse.selection(used.cpu().numpy(), len(used)).mT
        return Product(operator, spread.to(operator.zeros(0)))
    pruned = Sparse.from_scipy(operator.to_scipy()[:, used.cpu().numpy()], copy=False)
    return pruned.to(operator.device, operator.dtype)


def weighted_gram(operator: Operator, weights: Tensor) -> Tensor:
    """Return the dense Bᵀ diag(weights) B (r, r), for B = `operator` (m, r) and `weights` (m,)."""
    if isinstance(operator, Shards):
        return operator.total(weighted_gram(operator.part, weights[operator.own_rows]))
    if isinstance(operator, Product) and (picks := picked_columns(operator.outer)):
        inner = operator.inner.zeros(operator.inner.shape[0])
        return weighted_gram(operator.inner, inner.index_add(0, picks[0], weights * picks[1] ** 2))
    if isinstance(operator, Dense):
        gram = operator.zeros(*[operator.shape[1]] * 2)
        for block in blocks(*operator.shape):
            rows = operator.matrix[block]
            gram.addmm_(rows.T, weights[block, None] * rows)
        return gram
    if isinstance(operator, Sparse | LargeSparse):
        total = np.zeros([operator.shape[1]] * 2)
        for cut, rows in _scipy_blocks(operator):
            weighted = scipy.sparse.diags_array(weights[cut].cpu().numpy()) @ rows
            total += (rows.T @ weighted).toarray()
        return torch.from_numpy(total).to(weights)

    def columns(block: slice) -> Tensor:
        return operator.t_times(weights[:, None] * operator.times(operator.unit_vectors(block)))

    return SINGLE_PROCESS.fill_columns(
        operator.zeros(*[operator.shape[1]] * 2), columns, operator.column_blocks
    )


def whitened_gram(whitener: Operator, operator: Operator) -> Tensor:
    """Return the dense (W B)ᵀ W B (r, r) without forming W B, for B = `operator` (m, r)."""
    return weighted_gram(Product(whitener, operator), operator.zeros(operator.shape[0]) + 1)


def _factors_conform(left: Operator, right: Operator) -> bool:
    both = isinstance(left, Kronecker) and isinstance(right, Kronecker)
    return both and left.fast.shape[1] == right.fast.shape[0]


def _has_frames_of(forward: Operator, unknowns: int) -> bool:
    return isinstance(forward, BlockDiagonal) and forward.blocks[0].shape[1] == unknowns
