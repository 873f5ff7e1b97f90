"""The public interface as plain data, so that a release can be held against a later one."""

import dataclasses
import inspect

import torch_saa as saa


def arguments(function):
    """Each public argument as "name", "name=default" or, if keyword-only, "*name=default"."""
    return [
        "*" * (x.kind != x.POSITIONAL_OR_KEYWORD)
        + x.name
        + ("" if x.default is x.empty else f"={x.default!r}")
        for x in inspect.signature(function).parameters.values()
        if not x.name.startswith("_")
    ]


def members(kind):
    """What the package itself defines on a class, as opposed to torch or GPyTorch."""
    own = (x for x in kind.__mro__ if x.__module__.startswith("torch_saa"))
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = {name for x in own for name in vars(x)} | {x.name for x in fields}
    return sorted(name for name in names if not name.startswith("_"))


def describe():
    """Every public name, with its arguments where it has any."""
    found = {}
    for prefix, module in (("", saa), ("plot.", saa.plot), ("problems.", saa.problems)):
        for name in module.__all__:
            value = getattr(module, name)
            built_by_users = callable(value) and name not in ("ConvergenceWarning", "Posterior")
            found[prefix + name] = arguments(value) if built_by_users else []
            for member in members(value) if inspect.isclass(value) else ():
                part = getattr(value, member, None)
                found[f"{prefix}{name}.{member}"] = arguments(part) if callable(part) else []
    return found
