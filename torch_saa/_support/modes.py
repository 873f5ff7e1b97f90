"""Leaving the modes of torch under which these numerics would go wrong."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor


def plain_modes[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` with no autocast, TF32 or compiler, and `no_grad` for `inference_mode`.

    Half precision spoils a factorisation, a cached inference tensor could never be trained on, and
    the solvers' steps depend on values.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        # Importing the compiler takes seconds, and nothing is compiled without it.
        run = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        with _plainly():
            return run(*args, **kwargs)

    return wrapped


def refuse_transforms() -> None:
    """Under `torch.func`, tensors have no values for a solver to decide by."""
    try:
        _Probe.apply()
    except RuntimeError as error:
        raise RuntimeError(
            "torch_saa does not run under torch.func's grad, vmap or jacrev. Use backward() or "
            "torch.autograd.grad, and give a batch as data of shape (B, m)."
        ) from error


class _Probe(torch.autograd.Function):
    """It has no `setup_context`, so torch refuses to apply it under a transform."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


@contextmanager
def private_graph() -> Iterator[None]:
    """Record a graph that is used at once or never, out of sight of activation checkpointing.

    A checkpoint counts the tensors that are saved, and their number here depends on the cache.
    """
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x):
        yield


@contextmanager
def _plainly() -> Iterator[None]:
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(_without_tf32())
        yield


@contextmanager
def _without_tf32() -> Iterator[None]:
    backends = torch.backends
    with ExitStack() as stack:

        def hold(owner: object, name: str, value: object) -> None:
            if (before := getattr(owner, name)) != value:
                stack.callback(setattr, owner, name, before)
                setattr(owner, name, value)

        try:
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
            hold(backends.cudnn, "allow_tf32", False)
        except RuntimeError:
            # Once the newer switches have been used, torch refuses the older.
            for owner in (backends.cuda.matmul, backends.cudnn.conv):  # type: ignore[attr-defined]
                hold(owner, "fp32_precision", "ieee")
        yield
