"""Any input gives a result or a `ppl.Error`; and what a writer of CSV wrote is read back as it was."""

import contextlib
import csv
import functools
import io
import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import ppl
from ppl.data import columns
from ppl.data.arrays import to_array, to_labels, to_numbers
from ppl.data.sources import gather, read_data

PIECES = [*',;\t| "\n\r#.-+e\x00\x1a\ufeff\xa0é', "\n", ",", "1", "23", "456", "x", "y", "NA", "true", "Total", "sep="]
TEXT = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
ENCODED = st.builds(str.encode, TEXT, st.sampled_from(["utf-8", "utf-8", "utf-16", "utf-16-le", "utf-8-sig"]))
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | TEXT
KEYS = st.sampled_from(["x", "y", "0", "columns", "data", " y", ""])
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner), max_leaves=8)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "header": st.integers(1, 3),
        "delimiter": st.sampled_from(", ;é"),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-16", "shift_jis", "ascii"]),
        "missing": st.lists(TEXT, max_size=2),
    },
)
FINITE = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9999, 9999).map(lambda n: n / 1000)
LABELS = st.text('abé ,;"\n\t', min_size=1, max_size=5).map(lambda text: f"g{text}g")
BITS = [*' .,-+eEdD_x"\xa0\x0c', "1", "0", "23", "456", "9" * 18, "NA", "nan", "inf", "True", "null", "None", "\u0663"]
CELLS = st.lists(st.sampled_from(BITS), max_size=4).map("".join) | FINITE.map(repr)
TABLES = st.lists(st.tuples(LABELS, FINITE, st.none() | st.integers(-(10**6), 10**6)), min_size=1, max_size=40)


def convert(raw):
    for function in (to_numbers, to_labels, to_array):
        with contextlib.suppress(ppl.Error):
            result = function("y", raw)
            assert isinstance(result[0] if function is to_labels else result, np.ndarray)


def read(path, content, **options):
    path.write_bytes(content)
    with contextlib.suppress(ppl.Error):
        data = gather(read_data(path, **options))
        for name in data:
            convert(data[name])


def delimited(folder, draw):
    read(folder / "d.csv", draw(ENCODED | st.binary(max_size=30)), **draw(st.just({}) | OPTIONS))


def any_json(folder, draw):
    read(folder / "d.json", draw(VALUES.map(lambda value: json.dumps(value).encode()) | ENCODED))


def in_memory(folder, draw):
    convert(draw(VALUES))


def damaged_archive(folder, draw):
    np.savez_compressed(file := io.BytesIO(), y=np.arange(4.0))
    content = bytearray(file.getvalue())
    content[draw(st.integers(0, len(content) - 1))] = draw(st.integers(0, 255))
    read(folder / "d.npz", bytes(content))


@functools.cache
def table_as(ending):
    frame, file = pd.DataFrame({"g": ["a", "b"], "y": [1.5, None]}), io.BytesIO()
    {"xlsx": frame.to_excel, "parquet": frame.to_parquet, "feather": frame.to_feather}[ending](file)
    return file.getvalue()


def damaged_table(folder, draw):
    content = bytearray(table_as(ending := draw(st.sampled_from(["xlsx", "parquet", "feather"]))))
    content[draw(st.integers(0, 10**6)) % len(content)] = draw(st.integers(0, 255))
    read(folder / f"d.{ending}", bytes(content))


def round_trip(folder, draw):
    rows, delimiter = draw(TABLES), draw(st.sampled_from(",;\t"))
    mark = "," if delimiter == ";" else "."
    quoting, end = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])), draw(st.sampled_from(["\n", "\r\n"]))
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator=end)
    writer.writerows([("g", "x", "n"), *[(g, repr(x).replace(".", mark), n) for g, x, n in rows]])
    (folder / "d.csv").write_bytes(text.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"]))))
    data, (g, x, n) = read_data(folder / "d.csv"), zip(*rows, strict=True)
    assert data["g"].tolist() == list(g)
    assert_array_equal(data["x"], x)
    assert_array_equal(data["n"], np.array(n, float))


def large_as_small(folder, draw):
    """A large file takes another way, through pandas."""
    delimiter, cells = draw(st.sampled_from(",;\t")), draw(st.lists(CELLS, min_size=1, max_size=3))
    cells = [cell.replace(delimiter, "") for cell in cells]
    rows = [(cells * 40)[k] if k < 3 or len(cells) > 2 else cells[0] for k in range(40)]
    (folder / "d.csv").write_text(f"x{delimiter}y\n" + "".join(f"1{delimiter}{y}\n" for y in rows), encoding="utf-8")

    def outcome(function):
        try:
            return function("y", gather(read_data(folder / "d.csv", delimiter=delimiter, header=1))["y"])
        except ppl.Error as error:
            return str(error)

    for function in (to_numbers, to_labels):
        with mock.patch.object(columns.Cells, "_plain_numbers", lambda self: None):
            careful = outcome(function)
        for least in (0, 2**30):
            with mock.patch.object(columns, "_LARGE", least):
                np.testing.assert_equal(outcome(function), careful)


@pytest.mark.parametrize("examples", [100, pytest.param(5000, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    "attempt", [delimited, any_json, in_memory, damaged_archive, damaged_table, round_trip, large_as_small]
)
def test_readers(attempt, examples, tmp_path):
    @settings(max_examples=examples, deadline=None, derandomize=True, database=None)
    @given(st.data())
    def run(data):
        attempt(tmp_path, data.draw)

    run()


@pytest.mark.parametrize("value", [0x7F, 0xFF])
def test_no_damaged_offset_in_an_arrow_file_crashes(tmp_path, value):
    whole, refused = table_as("feather"), 0
    for at in range(3, len(whole), 4):  # the high bytes of its offsets and lengths
        (path := tmp_path / "d.feather").write_bytes(whole[:at] + bytes([value]) + whole[at + 1 :])
        try:
            ppl.read_data(path)
        except ppl.Error:
            refused += 1
    assert refused
