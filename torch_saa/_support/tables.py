"""What the columns of tables hold: gaps, dates and labels. pandas itself is not needed."""

import datetime
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

_DAY = datetime.timedelta(days=1)


def is_missing(entry: Any) -> bool:
    """For None, a masked entry, NaN, NaT, and pandas' NA, which is not even unequal to itself."""
    if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
        return True
    is_unequal = entry != entry
    return isinstance(is_unequal, bool | np.bool_) and bool(is_unequal)


def as_numbers(entries: np.ndarray, name: str) -> np.ndarray:
    """An array of objects as float64, with NaN for what is missing."""
    result = np.full(entries.shape, np.nan)
    for index, entry in np.ndenumerate(entries):
        if is_missing(entry):
            continue
        is_real = isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, complex)
        if not is_real:
            where = f"its entry {list(index)} is" if index else "is"
            raise TypeError(
                f"{name} must be an array of real numbers, but {where} the {type(entry).__name__} "
                f"{entry!r:.40}. Convert it, as pandas.to_numeric or pandas.to_datetime do."
            )
        result[index] = entry
    return result


def in_days(value: Any) -> Any:
    """`value`, with any dates, times, periods and durations in it as numbers of days."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.asarray(value)
    except ValueError, TypeError, RuntimeError:
        return value
    if array.dtype.kind == "O" and not array.ndim:
        return _entry_in_days(value)
    if array.dtype.kind == "M":
        array = array.astype("datetime64[us]") - np.datetime64(0, "us")
    if array.dtype.kind == "m":
        array = array / np.timedelta64(1, "D")
    elif array.dtype.kind == "O":
        array = np.frompyfunc(_entry_in_days, 1, 1)(array)
    else:
        return value
    return np.ma.array(array, mask=value.mask) if np.ma.isMaskedArray(value) else array


def _entry_in_days(entry: Any) -> Any:
    if is_missing(entry):
        return np.nan
    if hasattr(entry, "start_time"):
        return (_entry_in_days(entry.start_time) + _entry_in_days(entry.end_time)) / 2
    if hasattr(entry, "calendar") and hasattr(entry, "replace"):
        # cftime counts in its own calendar, such as one of 360 days.
        midnight = {"hour": 0, "minute": 0, "second": 0, "microsecond": 0}
        return (entry - entry.replace(year=1970, month=1, day=1, **midnight)) / _DAY
    if isinstance(entry, datetime.datetime) and entry.tzinfo is not None:
        return entry.timestamp() / _DAY.total_seconds()
    if isinstance(entry, datetime.date | np.datetime64):
        return in_days(np.datetime64(entry)).item()
    if isinstance(entry, np.timedelta64):
        return in_days(entry).item()
    return entry / _DAY if isinstance(entry, datetime.timedelta) else entry


def label_index(labels: Any, name: str) -> Tensor:
    """(k,) the rank of each label among the distinct ones, sorted; −1 where it is missing."""
    if isinstance(labels, list | tuple):
        # Beside text, NumPy would make NaN the label "nan".
        labels = np.array(labels, dtype=object)
    array = np.ma.asarray(labels.cpu().numpy() if isinstance(labels, Tensor) else labels)
    if array.size == 0 or array.size != max(array.shape, default=0):
        raise ValueError(f"{name} must be a vector with one label for each datum.")
    values, known = np.asarray(array.data).ravel(), ~np.ma.getmaskarray(array).ravel()
    known &= [not is_missing(x) for x in values] if values.dtype.kind == "O" else values == values
    if not known.any():
        raise ValueError(f"{name} must have at least one label, but all are missing.")
    index = np.full(len(values), -1)
    try:
        index[known] = np.unique(values[known], return_inverse=True)[1]
    except TypeError:
        index[known] = np.unique(values[known].astype(str), return_inverse=True)[1]
    return torch.from_numpy(index)


def stated_order(labels: Any, index: Tensor) -> list[int]:
    """The values of their `label_index` in the order of an ordered categorical; else rising."""
    column = labels.squeeze(axis=1) if getattr(labels, "columns", None) is not None else labels
    categorical = getattr(column, "cat", column)
    ranks, first = np.unique(index.numpy(), return_index=True)
    ranks, first = ranks[ranks >= 0], first[ranks >= 0]
    if not getattr(categorical, "ordered", False):
        return ranks.tolist()
    return ranks[np.argsort(np.asarray(categorical.codes)[first])].tolist()


def column_names(table: Any) -> tuple[Any, ...]:
    """Those of a data frame; none for anything else."""
    return tuple(getattr(table, "columns", ()))


def in_known_order(table: Any, known: Iterable[tuple[Any, ...]]) -> Any:
    """`table`; with its columns in their order, if it has just the names of one of `known`."""
    names = set(column_names(table))
    is_named = names and len(names) == len(column_names(table))
    return next((table[list(x)] for x in known if set(x) == names), table) if is_named else table
