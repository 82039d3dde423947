"""Every container and format gives a model the same data."""

import datetime
import decimal
import json
import pickle
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import stats

import ppl
from ppl.data.arrays import is_text, to_labels, to_numbers
from ppl.data.sources import gather, read_data

MODEL = ppl.parse("""
    data town: label[N] of J
    data dose: real[N]
    data count: int[N]
    rate[:J] ~ Exponential(1)
    count ~ Poisson(rate[town] * dose)
""")
PLAIN = {"town": ["b", "a", "b"], "dose": [1.5, 0.25, 2.0], "count": [3, None, 12]}
RECORDS = [dict(zip(PLAIN, row, strict=True)) for row in zip(*PLAIN.values(), strict=True)]
FRAME = pd.DataFrame(PLAIN)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


ROWS = [list(record.values()) for record in RECORDS]
CONTAINERS = {
    "lists": PLAIN,
    "masked": PLAIN | {"count": np.ma.array([3, 99, 12], mask=[0, 1, 0])},
    "masked in a list": PLAIN | {"count": [3, np.ma.masked, 12]},
    "text": {"town": np.array([b"b", b"a", b"b"]), "dose": ["1.5", "0.25", 2], "count": ["3.0", "NA", "12"]},
    "decimals": PLAIN | {"dose": [decimal.Decimal("1.5"), decimal.Decimal("0.25"), 2]},
    "pandas": FRAME,
    "pandas, nullable": FRAME.convert_dtypes(),
    "pandas, by Arrow": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "pandas, categories": FRAME.astype({"town": "category", "count": "category"}),
    "pandas, indexed": FRAME.set_index("town"),
    "pandas, typed headers": FRAME.rename(columns=lambda name: f" {name.title()}"),
    "series": [FRAME["town"], FRAME["dose"], pl.Series("count", PLAIN["count"])],
    "polars": pl.DataFrame(PLAIN),
    "polars, lazy": pl.LazyFrame(PLAIN).cast({"town": pl.Categorical}),
    "arrow": pa.table(PLAIN),
    "xarray": FRAME.set_index("town").to_xarray(),
    "records of NumPy": FRAME.to_records(),
    "merged": [{"dose": [9, 9, 9]}, FRAME[["town", "dose"]], {"count": PLAIN["count"]}],
}
FILES = {
    "d.csv": FRAME.to_csv,
    "d.tsv": lambda path: FRAME.to_csv(path, sep="\t", index=False),
    "stan.json": lambda path: path.write_text(json.dumps({"N": 3} | PLAIN), encoding="utf-16"),
    "records.json": lambda path: path.write_text(json.dumps([RECORDS[0], {"town": "a", "dose": 0.25}, RECORDS[2]])),
    "columns.json": FRAME.to_json,
    "split.json": lambda path: FRAME.to_json(path, orient="split"),
    "d.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "d.parquet": FRAME.to_parquet,
    "polars.parquet": pl.DataFrame(PLAIN).write_parquet,
    "d.feather": FRAME.to_feather,
    "d.npz": lambda path: np.savez(path, **PLAIN | {"count": [3, np.nan, 12]}),
    "d.xlsx": FRAME.to_excel,
    "messy.xlsx": lambda path: workbook(
        path,
        About=[["Notes on the trial"]],
        Data=[
            [],
            [None, "Our trial"],
            [None, "Town ", "DOSE", "Count"],
            [None, *ROWS[0]],
            [],
            [None, "a", "0,25", "NA"],
            [None, *ROWS[2]],
            [None, "Total", 3.75, 15],
        ],
    ),
}


def assert_same(data):
    graph = ppl.compile(MODEL, data)._program.graph
    assert graph.labels["J"].tolist() == ["a", "b"]
    for name, values in {"town": [1, 0, 1], "dose": PLAIN["dose"], "count": [3, np.nan, 12]}.items():
        assert_array_equal(graph.data[name], values)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_containers(kind):
    assert_same(CONTAINERS[kind])


@pytest.mark.parametrize("name", FILES)
def test_files(name, tmp_path):
    FILES[name](tmp_path / name)
    assert_same(str(tmp_path / name))
    assert_same(pickle.loads(pickle.dumps(read_data(tmp_path / name))))
    assert_same({name.lower(): values for name, values in read_data(tmp_path / name).items()})


@pytest.mark.parametrize("name", ["d.xlsx", "d.parquet", "d.npz", "stan.json"])
def test_a_file_cut_short(name, tmp_path):
    FILES[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ppl.Error, match=name):
        gather(path)


def test_a_python_model_takes_a_file(tmp_path):
    @ppl.model
    def model(town, dose, count):
        rate = ppl.sample("rate", ppl.Exponential(1), shape=2)
        ppl.observe(count, ppl.Poisson(rate[town] * dose))

    (path := tmp_path / "d.csv").write_text("Town;Dose;Count\nb;1,5;3\na;0,25;1\n")
    expected = -3 + stats.poisson.logpmf([3, 1], [3, 0.25]).sum()
    assert ppl.compile(model, path).log_joint({"rate": [1, 2]}) == pytest.approx(expected)


def test_a_slip_among_numbers_does_not_make_labels():
    assert is_text(["a", "b", "7"])
    assert not is_text(["1.5", "2.5", "3.o"])


@pytest.mark.parametrize(
    "raw",
    [
        pd.DataFrame({"a": [1, 3], "b": [2.0, 4.0]}),
        pl.DataFrame({"a": [1, 3], "b": [2.0, 4.0]}),
        pl.Series([[1, 2], [3, 4]]),
        pd.Series([[1, 2], [3, 4]]),
        xr.DataArray([[1, 2], [3, 4]]),
        np.asfortranarray([[1, 2], [3, 4]], ">f4"),
    ],
    ids=lambda raw: type(raw).__name__,
)
def test_matrices(raw):
    values = to_numbers("X", raw)
    assert values.tolist() == [[1, 2], [3, 4]]
    assert values.flags.c_contiguous


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        ([[1, 2], [3]], "differ in length"),
        ([1j], "complex"),
        ({1, 2}, "is a set"),
        ([1, {}], r"y\[1\] is a dict"),
        ([10**400], "too large"),
        (np.array(["2024-01-02"], "datetime64[ns]"), "dates"),
        (pd.Series(pd.to_timedelta([1], "D")), "timedelta"),
    ],
)
def test_what_is_not_numbers(raw, message):
    with pytest.raises(ppl.Error, match=message):
        to_numbers("y", raw)


@pytest.mark.parametrize(
    ("raw", "codes", "labels"),
    [
        (["10", "9", "9.0"], [1, 0, 0], [9, 10]),
        ([2.5, np.nan, 1.0], [1, np.nan, 0], [1, 2.5]),
        (["None", "Low", " Low", "NA"], [1, 0, 0, np.nan], ["Low", "None"]),
        (["02134", "10001", "00501"], [1, 2, 0], ["00501", "02134", "10001"]),
        (["9007199254740993", "9007199254740992"], [1, 0], [9007199254740992, 9007199254740993]),
        ([1, "1", "b"], [0, 0, 1], ["1", "b"]),
        (pd.to_datetime(["2024-02-01", None, "2024-01-31"]), [1, np.nan, 0], ["2024-01-31", "2024-02-01"]),
        ([datetime.date(2024, 2, 1)], [0], ["2024-02-01"]),
        ([], [], []),
    ],
)
def test_labels(raw, codes, labels):
    found = to_labels("g", raw)
    assert_array_equal(found[0], codes)
    assert found[1].tolist() == labels


@pytest.mark.parametrize("raw", [["1.1", "1.10"], ["01", "1"]])
def test_labels_that_may_be_one_number(raw):
    with pytest.raises(ppl.Error, match="may or may not be the same label"):
        to_labels("g", raw)


@pytest.mark.parametrize("other", ["BERN", "Bern.", "Be rn", "Bérn", "\uff22ern"])
def test_labels_that_are_nearly_alike_get_a_remark(other, capsys):
    assert len(to_labels("g", ["Bern", "type A+", "type A-", other])[1]) == 4
    assert f"'Bern' and '{other}'" in capsys.readouterr().err


@pytest.fixture
def wide(tmp_path):
    (path := tmp_path / "w.csv").write_text(
        "Weight (kg),Week 1,Week 2,n,Body Mass\n1.5,1,2,5,7\n2.5,3,x,6,8\n9,1,1,1,1"
    )
    return path


def test_columns_map_to_names(wide):
    data = read_data(wide, {"y": "weight (KG)", "X": ["n", "Week 1"], "W": "week*", "one": ["n"]})
    assert data["y"].tolist() == [1.5, 2.5, 9]
    assert data["X"].tolist() == [[5, 1], [6, 3], [1, 1]]
    assert data["one"].shape == (3, 1)
    assert data["body_mass"].tolist() == [7, 8, 1]
    with pytest.raises(ppl.Error, match=r"W\[1, 1\] \(.*w.csv, row 3, column 'Week 2'\) is 'x'"):
        ppl.compile(ppl.parse("data W: real[N, K]"), data)


def test_a_tall_matrix_by_column(wide):
    for raw in (np.array([[5, 1], [6, 3], [1, 1]]), gather(read_data(wide, {"X": ["n", "Week 1"]}))["X"]):
        values = to_numbers("X", raw, by_column=True)
        assert values.flags.f_contiguous
        assert values.tolist() == [[5, 1], [6, 3], [1, 1]]


def test_columns_of_any_source_map():
    assert read_data({"a": [1, 2], "b": [3, 4]}, {"X": ["b", "a"]})["X"].tolist() == [[3, 1], [4, 2]]
    with pytest.raises(ppl.Error, match="vectors of one length"):
        read_data({"a": [1, 2], "b": [3]}, {"X": ["a", "b"]})


def test_a_column_that_is_not_there(wide):
    with pytest.raises(ppl.Error, match=r"(?s)Did you mean 'Weight \(kg\)'.*The columns of .*w.csv are"):
        read_data(wide, {"y": "Wieght (kg)"})
    with pytest.raises(ppl.Error, match=r"(?s)the data have no 'y'.*w.csv.*--column y="):
        ppl.compile(ppl.parse("data y: real[N]"), wide)


def test_a_loose_match_never_gives_one_column_to_two_names(wide):
    assert "N" not in gather(wide)
    with pytest.raises(ppl.Error, match="both body_mass and Body_mass"):
        ppl.compile(ppl.parse("data body_mass: real[N]\ndata Body_mass: real[N]"), wide)


def test_a_gap_in_data_without_a_distribution_names_its_cell(tmp_path):
    (path := tmp_path / "d.csv").write_text("town,Dose,count\na,1,2\nb,,3\n")
    with pytest.raises(ppl.Error, match=r"dose\[1\] \(.*d.csv, row 3, column 'Dose'\) is missing"):
        ppl.compile(MODEL, path)


def test_doubtful_cells_of_a_workbook(tmp_path, capsys):
    data = read_data(workbook(tmp_path / "b.xlsx", A=[["x", "y"], [1, 2], ["#DIV/0!", "1.500"]]))
    assert "#DIV/0! in cell A3" in capsys.readouterr().err
    with pytest.raises(ppl.Error, match=r"row 3, column 'y'.*could be decimal"):
        data["y"]


def test_sheets(tmp_path):
    path = workbook(tmp_path / "b.xlsx", A=[["y"], [1], [None], [2]], B=[["Title here"], ["x", "y"], [1, 3], [2, "?"]])
    assert_array_equal(read_data(path, sheet="A")["y"], [1, np.nan, 2])
    assert read_data(path)["x"].tolist() == [1, 2]
    with pytest.raises(ppl.Error, match="Choose a sheet"):
        read_data(path)["y"]
    with pytest.raises(ppl.Error, match="sheet 'B', row 4, column 'y'"):
        to_numbers("y", gather(read_data(path, sheet="B"))["y"])
    with pytest.raises(ppl.Error, match="no sheet 'C'"):
        read_data(path, sheet="C")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"y": [1,\n 2,]}', r"(?s)not valid JSON.*d.json:2"),
        ('{"y": 1, "y": 2}', "the key 'y' twice"),
        ("[1, 2]", "list of records"),
        ("[" * 100_000, "nested too deeply"),
        ('[{"y": 1}, {"y": "x"}]', "d.json, record 2, column 'y'"),
        ('{"y": [[1], [2, 3]]}', r"d.json\) differ in length"),
    ],
    ids=range(6),
)
def test_bad_json(text, message, tmp_path):
    (path := tmp_path / "d.json").write_text(text)
    with pytest.raises(ppl.Error, match=message):
        to_numbers("y", gather(path)["y"])


def test_pickled_objects_are_refused(tmp_path):
    np.savez(tmp_path / "d.npz", y=np.array([{}], object))
    with pytest.raises(ppl.Error, match="allow_pickle"):
        gather(tmp_path / "d.npz")


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    FILES["d.xlsx"](tmp_path / "d.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ppl.Error, match="pip install python-calamine"):
        gather(tmp_path / "d.xlsx")
