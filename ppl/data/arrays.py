"""One input, in whatever form it came, as an array of numbers or of label codes."""

from typing import Any

import numpy as np

from ppl.errors import Error

_MISSING_WORDS = {"", "na", "nan", "n/a", "null", "none"}
_TRUTH_WORDS = {"true": 1.0, "false": 0.0}


def _element(name: str, shape: tuple[int, ...], position: Any) -> str:
    return f"{name}{[int(i) for i in np.unravel_index(position, shape)] or ''}"


def _as_array(name: str, raw: Any) -> np.ndarray:
    if np.ma.isMaskedArray(raw):
        return np.where(np.ma.getmaskarray(raw), None, raw.data.astype(object))
    try:
        array = np.asarray(raw)
    except ValueError:
        raise Error(f"the rows of the data {name} differ in length") from None
    # NumPy turns a list of numbers and text into text; keep each entry as it was.
    return np.asarray(raw, dtype=object) if array.dtype.kind in "US" else array


def _is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip().lower() in _MISSING_WORDS
    return cell is None or type(cell).__name__ == "NAType" or (isinstance(cell, float) and cell != cell)


def _number(cell: Any) -> float:
    if _is_missing(cell):
        return np.nan
    return float(_TRUTH_WORDS.get(cell.strip().lower(), cell) if isinstance(cell, str) else cell)


def to_numbers(name: str, raw: Any, whole: bool = False) -> np.ndarray:
    """Integers or floats, with NaN for each missing entry."""
    array = _as_array(name, raw)
    if array.dtype.kind not in "biufO":
        raise Error(f"the data {name} must be numbers, but their type is {array.dtype}")
    if array.dtype == object:
        numbers = np.empty(array.size)
        for position, cell in enumerate(array.flat):
            try:
                numbers[position] = _number(cell)
            except (TypeError, ValueError, OverflowError):
                hint = f"For categories, declare `data {name}: label[N] of J`." if isinstance(cell, str) else None
                where = _element(name, array.shape, position)
                raise Error(f"the data {where} is {str(cell)[:60]!r}, which is not a number", hint=hint) from None
        array = numbers.reshape(array.shape)
    if whole and array.dtype.kind in "fu":
        wrong = ~np.isnan(array) & ((np.floor(array) != array) | (np.abs(array) > 2**53))
        if wrong.any():
            where, value = _element(name, array.shape, np.argmax(wrong)), array.flat[np.argmax(wrong)]
            raise Error(
                f"{name} is declared int, but {where} is {value}", hint="If it can be any number, declare it real."
            )
    return array.astype(float if array.dtype.kind == "f" else np.int64)  # a copy: later edits must not reach the model


def is_text(raw: Any) -> bool:
    """Whether this is an array with an entry that is neither a number nor missing."""
    array = _as_array("", raw)
    if array.dtype != object or not array.ndim:
        return False
    try:
        for cell in array.flat:
            _number(cell)
    except (TypeError, ValueError):
        return isinstance(cell, str)
    return False


def to_labels(name: str, raw: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's code, and the distinct labels in sorted order. Labels that are all numbers sort as numbers."""
    if is_text(raw):
        array = _as_array(name, raw)
        missing = np.array([_is_missing(cell) for cell in array.flat]).reshape(array.shape)
        values = np.char.strip(array.astype(str))
    else:
        values = to_numbers(name, raw)
        missing = np.isnan(values)
    labels, codes = np.unique(values[~missing], return_inverse=True)
    if labels.dtype.kind == "f" and not (labels % 1).any():
        labels = labels.astype(np.int64)
    result = np.full(values.shape, np.nan) if missing.any() else np.empty(values.shape, np.int64)
    result[~missing] = codes
    return result, labels
