"""One input, in whatever form it came, as an array of numbers or of label codes."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, cast

import numpy as np

from ppl.data.columns import BadCell, Cells, Column, Matrix, Values, distinct, parse_numbers, without_sentinels
from ppl.data.notation import Notation, is_number
from ppl.data.text import LEGACY, quoted, tidy
from ppl.errors import Error, notice

_EXACT = 2**53  # floats hold every whole number up to here
_MOST_AXES = 32
_NUMBERS = (int, float, np.bool_, decimal.Decimal, numbers.Real)
_TIMES = (datetime.date, datetime.time, np.datetime64)
_PLAIN = Notation()


@dataclass(frozen=True)
class Coded:
    """Labels that are coded already; some may be unused."""

    codes: np.ndarray
    labels: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.codes, dtype)


def describe(name: str, raw: Any, position: int) -> str:
    """An element by its index, and by its file, row and column if it has them."""
    shape = raw.shape if isinstance(raw, Column) else as_array(name, raw).shape
    element = f"{name}{[int(i) for i in np.unravel_index(position, shape)] or ''}"
    return f"{element} ({raw.where(position)})" if isinstance(raw, Column) else element


@contextmanager
def _placed(name: str, raw: Any) -> Iterator[None]:
    try:
        yield
    except BadCell as bad:
        hint = bad.hint
        if bad.text and not hint:
            categories = f"For categories, declare `data {name}: label[N] of J`."
            hint = categories if _mostly_words(raw) else "Correct it, or write NA if the value is missing."
        raise Error(f"the data {describe(name, raw, bad.position)} {bad.cause}", hint=hint) from None


def _unmasked(raw: Any, depth: int = 0) -> Any:
    """NumPy would drop the masks, also of arrays within a list."""
    if np.ma.isMaskedArray(raw):
        mask = np.ma.getmaskarray(raw)
        if raw.dtype.names or not mask.any():
            return raw.data
        return np.where(mask, np.array(np.nan if raw.dtype.kind == "f" else None), raw.data)
    if isinstance(raw, list | tuple) and depth < _MOST_AXES and not set(map(type, raw)) <= {int, float, str}:
        return [_unmasked(part, depth + 1) for part in raw]
    return raw


def as_array(name: str, raw: Any) -> np.ndarray:
    """Typed values as an array, of objects if some are text."""
    source = f" ({raw.place.at()})" if isinstance(raw, Values) else ""
    raw = raw.values if isinstance(raw, Values) else raw
    raw = _unmasked(raw.toarray() if hasattr(raw, "toarray") else raw)
    try:
        array = np.asarray(raw)
        if array.dtype == object and array.ndim == 1 and len(array) and isinstance(array[0], list | tuple | np.ndarray):
            array = np.asarray(raw := _unmasked(list(array)))  # a column with a vector in each cell
        if array.dtype.kind in "UST":  # NumPy turns a list of numbers and text into text; keep each entry as it was
            array = np.asarray(raw, dtype=object) if isinstance(raw, list) else array.astype(object)
    except ValueError:
        hint = "Fill the short ones with missing values, or give one long column and an index of groups."
        raise Error(f"the rows of the data {name}{source} differ in length", hint=hint) from None
    except (TypeError, RuntimeError) as error:
        raise Error(f"cannot make an array of the data {name}{source}: {error}") from None
    if array.ndim > _MOST_AXES:
        raise Error(f"the data {name}{source} have {array.ndim} axes; the limit is {_MOST_AXES}")
    return array


def _is_gap(cell: Any) -> bool:
    if isinstance(cell, np.datetime64):
        return bool(np.isnat(cell))
    return cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType")


def _word(cell: Any, position: int) -> str:
    """A typed cell as text that reads back as the same value."""
    if isinstance(cell, str | bytes):
        return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else cell
    if _is_gap(cell):
        return ""
    if isinstance(cell, _TIMES):
        return re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", re.sub(r"\.0+$", "", str(cell)))
    if isinstance(cell, _NUMBERS) and not isinstance(cell, np.timedelta64):
        value = _float(cell, position)
        return "" if value != value else str(int(cast(int, cell))) if value.is_integer() else repr(value)
    if type(cell).__name__ in ("Period", "Interval"):  # pandas's months and bins
        return str(cell)
    raise BadCell(position, f"is a {type(cell).__name__}, which is neither a number nor text")


def _float(cell: Any, position: int) -> float:
    try:
        return float(cell)
    except (OverflowError, ValueError):
        raise BadCell(position, "is too large for a float") from None


def _notation(raw: Any) -> Notation:
    return raw.notation if isinstance(raw, Cells | Values) else _PLAIN


def _matrix_numbers(name: str, matrix: Matrix, answers: bool, by_column: bool) -> np.ndarray:
    values = np.empty(matrix.shape, order=_order(matrix.shape, by_column))
    for k, part in enumerate(matrix.parts):
        try:
            values[:, k] = _numbers(name, part, answers)
        except BadCell as bad:
            bad.position = bad.position * len(matrix.parts) + k
            raise
    return _whole_if_possible(values)


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    """In a file, 3.0 is as good an integer as 3."""
    whole = all(((part == np.floor(part)) & (np.abs(part) < _EXACT)).all() for part in (values[:50], values))
    return values.astype(np.int64) if whole else values


def _order(shape: tuple[int, ...], by_column: bool) -> Literal["C", "F"]:
    return "F" if by_column and len(shape) == 2 and shape[0] > shape[1] else "C"


def _numbers(name: str, raw: Any, answers: bool = True, by_column: bool = False) -> np.ndarray:
    if isinstance(raw, Cells):
        return _whole_if_possible(raw.numbers(answers))
    if isinstance(raw, Matrix):
        return _matrix_numbers(name, raw, answers, by_column)
    array = as_array(name, raw)
    if array.dtype.kind in "biuf":  # always a copy: later edits must not reach the model
        real = array.dtype.kind == "f" or (array.dtype == np.uint64 and bool((array >= 2**63).any()))
        copy = array.astype(float if real else np.int64, order=_order(array.shape, by_column))
        return without_sentinels(copy, _notation(raw))
    if array.dtype.kind not in "OM":
        raise Error(f"the data {name} must be numbers, but their type is {array.dtype}")
    values, texts = np.full(array.size, np.nan), {}
    for position, cell in enumerate(array.flat):
        if isinstance(cell, _NUMBERS) and not isinstance(cell, np.timedelta64):
            values[position] = _float(cell, position)
        else:
            texts[position] = _word(cell, position)
    positions = list(texts)
    try:
        values[positions] = parse_numbers(*distinct(texts.values(), len(texts)), _notation(raw), answers)
    except BadCell as bad:
        bad.position = positions[bad.position]
        raise
    return _whole_if_possible(without_sentinels(values, _notation(raw))).reshape(array.shape)


def to_numbers(name: str, raw: Any, whole: bool = False, by_column: bool = False) -> np.ndarray:
    """Integers or floats, with NaN for each missing entry. `by_column` lays a tall matrix out in Fortran's order."""
    with _placed(name, raw):
        array = _numbers(name, raw, by_column=by_column)
    if whole and array.dtype.kind == "f":
        wrong = ~np.isnan(array) & ((np.floor(array) != array) | (np.abs(array) >= _EXACT))
        if wrong.any():
            where, value = describe(name, raw, int(np.argmax(wrong))), array.flat[np.argmax(wrong)]
            hint = "If it can be any number, declare it real."
            raise Error(f"{name} is declared int, but {where} is {value}", hint=hint)
    return array


def _words(name: str, raw: Any) -> tuple[list[str], np.ndarray]:
    """The distinct entries as text, and each entry's index among them."""
    if isinstance(raw, Cells):
        return raw.distinct()
    if isinstance(raw, Matrix):
        parts = [_words(name, part) for part in raw.parts]
        array = np.stack([np.array(words, object)[codes] for words, codes in parts], axis=1)
    else:
        array = as_array(name, raw)
    cells = (cell if type(cell) is str else _word(cell, k) for k, cell in enumerate(array.flat))
    words, codes = distinct(cells, array.size)
    return words, codes.reshape(array.shape)


def is_text(raw: Any) -> bool:
    """Whether this is an array of labels. One that is mostly numbers is not: its few words are mistakes."""
    if isinstance(raw, Coded):
        return True
    try:
        _numbers("", raw, answers=False)
    except BadCell as bad:
        return bad.text and _mostly_words(raw)
    except Error:
        pass  # `to_numbers` says it with the name
    return False


def _mostly_words(raw: Any) -> bool:
    try:
        words, codes = _words("", raw)
    except BadCell:
        return False
    present = np.array([not _notation(raw).is_missing(word, label=True) for word in words])
    numeric = np.array([is_number(word) for word in words])
    return bool(codes.ndim) and 2 * int(numeric[codes].sum()) <= int(present[codes].sum())


def to_array(name: str, raw: Any) -> np.ndarray:
    """Numbers if it can be; else text, with None for each missing entry."""
    if not is_text(raw):
        values = to_numbers(name, raw)
        typed = isinstance(raw, Values) and as_array(name, raw).dtype == bool
        return values.astype(bool) if typed else values
    words, codes = _words(name, raw)
    return np.array([None if _notation(raw).is_missing(w, label=True) else tidy(w) for w in words], object)[codes]


def _label_keys(words: list[str], notation: Notation) -> list[Any]:
    """What each word stands for: a number if all are, else itself."""
    try:
        values = parse_numbers(words, np.arange(len(words)), notation, answers=False)
    except BadCell:
        return list(words)
    if np.isnan(values).any():  # "None", among numbers
        return [None if value != value else key for value, key in zip(values, _exact(words, values), strict=True)]
    return _exact(words, values)


def _exact(words: list[str], values: np.ndarray) -> list[Any]:
    """Long identifiers must not round to one float."""
    digits = re.compile(r"[+-]?[0-9]{16,300}")
    return [
        int(word) if digits.fullmatch(word) else int(value) if value.is_integer() else value
        for word, value in zip(words, values.tolist(), strict=True)
    ]


def to_labels(name: str, raw: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's code, and the distinct labels in sorted order. Labels that are all numbers sort as numbers."""
    if isinstance(raw, Coded):
        return raw.codes, raw.labels
    notation = _notation(raw.parts[0] if isinstance(raw, Matrix) else raw)
    if not isinstance(raw, Cells | Matrix) and as_array(name, raw).dtype.kind in "biuf":
        values = to_numbers(name, raw)
        labels, codes = np.unique(values, return_inverse=True)
        labels = labels[~np.isnan(labels)]
        codes = np.where(np.isnan(values), np.nan, codes) if np.isnan(values).any() else codes
        return np.reshape(codes, values.shape), _whole_if_possible(labels) if labels.dtype.kind == "f" else labels
    with _placed(name, raw):
        words, codes = _words(name, raw)
        words = [tidy(word) for word in words]
        present = [word for word in dict.fromkeys(words) if not notation.is_missing(word, label=True)]
        keys = {w: key for w, key in zip(present, _label_keys(present, notation), strict=True) if key is not None}
        spelling: dict[Any, str] = {}
        for word, key in keys.items():
            other = spelling.setdefault(key, word)
            if other != word and (_is_padded(word) or _is_padded(other) or key % 1):
                cause = f"is {quoted(word)}, which may or may not be the same label as {quoted(other)}"
                hint = "Spell one label one way, or put a letter in front of each."
                raise BadCell(int(np.argmax(codes == words.index(word))), cause, hint)
    order = {key: code for code, key in enumerate(sorted(spelling))}
    as_written = any(_is_padded(word) or (isinstance(k, int) and abs(k) >= 2**63) for k, word in spelling.items())
    labels = np.array([spelling[key] if as_written else key for key in order], None if order else np.int64)
    _remark_on_labels(name, raw, list(keys))
    code_of = np.array([order[keys[word]] if word in keys else np.nan for word in words], None if words else np.int64)
    return np.asarray(code_of[codes]), labels


def _is_padded(word: str) -> bool:
    """As a postcode may be."""
    return re.match(r"0[0-9]", word) is not None


def gist(word: str) -> str:
    """A label apart from letter case, accents, spaces and a stop at its end."""
    return re.sub(r"[\s_\u0300-\u036f]+|[.,;:]$", "", unicodedata.normalize("NFKD", word).casefold())


def _remark_on_labels(name: str, raw: Any, words: list[str]) -> None:
    seen: dict[str, str] = {}
    for word in words:
        other = seen.setdefault(gist(word), word)
        if other != word and len(word) > 2 and not is_number(word):
            notice(f"{quoted(other)} and {quoted(word)} count as different labels of {name}")
            break
    foreign = next((word for word in words if not word.isascii()), None)
    if foreign and isinstance(raw, Cells) and raw.guessed:
        notice(
            f"{raw.place.source} is not UTF-8, so it was read as {LEGACY}. If the label {quoted(foreign)} looks "
            "wrong, give the encoding: ppl.read_data(path, encoding=...), or --encoding."
        )
