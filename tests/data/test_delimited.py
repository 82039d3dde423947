"""A file as people save it gives what a clean one gives, or an error that names the place."""

import bz2
import codecs
import gzip
import lzma
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import ppl
from ppl.data import columns, delimited
from ppl.data.arrays import to_labels, to_numbers
from ppl.data.sources import gather, read_data

CLEAN = "town,dose,count,alive\nZürich,1.5,3,1\nBern,-0.25,NA,0\nZürich,1234.5,12,1\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
MESSY = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "two marks": ("\ufeff" + CLEAN).encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "grouped by points": EUROPEAN.replace("1234", "1.234"),
    "grouped by spaces": EUROPEAN.replace("1234", "1\xa0234"),
    "grouped by commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"').replace("1234.5", '"1234,5"'),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": CLEAN.replace(",", "   "),
    "stated separator": "sep=;\n" + EUROPEAN,
    "spaces": CLEAN.replace(",", " , "),
    "all quoted": "\n".join(",".join(f'"{c}"' for c in line.split(",")) for line in CLEAN.splitlines()),
    "spaces around quotes": CLEAN.replace("Bern", ' "Bern" '),
    "letter case": " Town ,DOSE, Count,Alive\xa0\n" + BODY,
    "title": "Trial of 2024\n\n" + CLEAN,
    "padded title": "Trial of 2024,,,\n,,,\n" + CLEAN,
    "title with commas": "Trial, second arm, final\n" + EUROPEAN,
    "preamble": "Site:,North\nExported:,2024\n\n" + CLEAN,
    "comments": "# one, two, three, four\n# more\n" + CLEAN.replace("Bern", "# checked\nBern"),
    "commented header": "# " + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\nBern", "\n\n,,,\n  \nBern") + "\n,,,\n",
    "note below": CLEAN + "\nSource: a trial of ours\n",
    "total below": CLEAN + "Total,1235.75,15,2\n",
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing delimiters in rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "unnamed index": "".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.splitlines())),
    "row names of R": HEADER + "\n" + "".join(f'"{k}",{line}\n' for k, line in enumerate(BODY.splitlines())),
    "unused notes": HEADER + ",note\n" + BODY.replace("\n", ',"5"" nail,\nrusty"\n'),
    "empty cell": CLEAN.replace("NA", ""),
    "spreadsheet's gap": CLEAN.replace("NA", "#N/A"),
    "whole floats": CLEAN.replace(",3,", ",3.0,").replace(",12,", ",1.2E+1,"),
    "truth words": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",false\n"),
    "yes and no": CLEAN.replace(",1\n", ",Yes\n").replace(",0\n", ",no\n"),
    "full-width digits": CLEAN.replace("12", "\uff11\uff12"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
}


@pytest.fixture
def write(tmp_path):
    def write(content, name="d.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_clean(data):
    data = gather(data)
    codes, labels = to_labels("town", data["town"])
    assert (codes.tolist(), labels.tolist()) == ([1, 0, 1], ["Bern", "Zürich"])
    assert_array_equal(to_numbers("dose", data["dose"]), [1.5, -0.25, 1234.5])
    assert_array_equal(to_numbers("count", data["count"], whole=True), [3, np.nan, 12])
    assert_array_equal(to_numbers("alive", data["alive"]), np.array([1, 0, 1]), strict=True)


@pytest.mark.parametrize("kind", MESSY)
def test_a_messy_file_reads_as_the_clean_one(kind, write):
    assert_clean(write(MESSY[kind]))


@pytest.mark.parametrize(("ending", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_compressed_files(ending, module, write):
    packed = module.compress(CLEAN.encode("cp1252"))
    assert_clean(write(packed, f"d.csv.{ending}"))
    with pytest.raises(ppl.Error, match="cannot read"):
        gather(write(packed[:-12], f"cut.csv.{ending}"))


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("y\n1,5\n2,25\n", [1.5, 2.25]),
        ("Weights of mice\ny\n1\n2\n", [1, 2]),
        ("y\n1\n\n3\n\n", [1, np.nan, 3]),
        ('y\n1\n""\n', [1, np.nan]),
        ("y\r\r\n1\r\r\n2\r\r\n3\r\r\n", [1, 2, 3]),
        ("y\n", []),
        (",y\n0,4\n1,5\n", [4, 5]),
        ("x;y\n1;1,234\n2;2,500\n", [1.234, 2.5]),
        ("x;y\n0,5;1.234\n1,5;987\n", [1234, 987]),
        ("x;y\n0.5;1.234\n1.5;2.500\n", [1.234, 2.5]),
        ('x,y\n0.5,"1,234"\n1.5,987\n', [1234, 987]),
        ("x,y\n1,1.234\n2,inf\n", [1.234, np.inf]),
        ("land,1990,y\nChad,1,2\n", [2]),
        ("Station 4, north\nx,y\n1,2\n3,4\n", [2, 4]),
    ],
)
def test_one_column_and_marks(content, values, write):
    assert_array_equal(read_data(write(content))["y"], values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("T\n\nx,y\n1,2\n\n2,abc\n3,4\n", r"y\[1\] \(.*d.csv, row 6, column 'y'\) is 'abc', which is not a number"),
        ('x,y\n"a\nb",2\nc,2.5\n', r"declared int, but y\[1\] \(.*row 4, column 'y'\) is 2.5"),
        ('x,y\n1,"1,234"\n2,987\n', r"row 2, column 'y'\) is '1,234', whose mark could be decimal"),
        ("x;y\n1;1.234\n2;987\n", r"row 2, column 'y'\) is '1.234', whose mark could be decimal"),
        ("x;y\n1;1,5\n2;1.234\n", r"row 3, column 'y'\) is '1.234', whose mark"),
        ("x;y\n1;1,5\n2;2.5\n", r"row 3, column 'y'\) is '2.5', but the decimal mark here is a comma"),
        ("x,y\n1,2\n2,-\n", r"(?s)row 3.*missing=\['-'\]"),
        ("x,y\n1,2\n2,12%\n", "without its unit"),
        ("x,y\n1,2\n2,(3)\n", "minus sign in front"),
        ("x,y\n1,2\n2,3\n3,4o\n", "Correct it"),
        ("x,y\n1,a\n2,b\n", r"label\[N\]"),
        ("x,y\n1,2\n2,<0.5\n", "Censored"),
        ("x,y\n1,2024-01-02\n", "dates"),
        ("x,y\n1,2\n1,1_000\n", "not a number"),
        ("x,y\n1,2\n1,1e999\n", "too large"),
        ("x,y\n1,9007199254740993\n", "declared int"),
        ("x,y\n1,2\n3\n4,5\n", "d.csv, row 3 has 1 cell, but the header has 2"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "d.csv, row 3 has 3 cells"),
        ("x,y\n1,2,5\n3,4,5\n", "d.csv, row 2 has 3 cells"),
        ("x,y,z\n1,2,3\n4,5", "row 3 has 2 cells"),
        ('x,y\n1,2\n"3,4\n5,6\n', "row 3 has a quote that is never closed"),
        ("y,Y ,y\n1,2,3\n", "2 columns could be 'y'"),
        ("1,2\n3,4\n", "no row of names"),
        ("", "is empty"),
        ("x,y\n1,2\n3,\x004\n", "row 3 holds a zero byte"),
        (b"PK\x03\x04rest", r"looks like a \.xlsx"),
        ("<!DOCTYPE html>\n<p>Sign in", "not a table"),
        (codecs.BOM_UTF8 + b"y\n1\n\xff\n", "row 3 is not valid utf-8"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(content, message, write):
    with pytest.raises(ppl.Error, match=message):
        to_numbers("y", gather(write(content))["y"], whole=True)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ('x,y\n1,"1,234"\n', {"decimal": ","}, [1.234]),
        ('x,y\n1,"1,234"\n', {"decimal": "."}, [1234]),
        ('x,y\n1,"a,"" ,b" \n', {}, ['a," ,b']),
        ("x:y\n1:2\n", {"delimiter": ":"}, [2]),
        ("a,b\nx,y\nz,w\n", {"header": 2}, ["w"]),
        ("x,y\n1,-999.0\n2,?\n3,4\n", {"missing": [-999, "?"]}, [np.nan, np.nan, 4]),
        ("x,y\n1,NA\n2,ZA\n", {"missing": []}, ["NA", "ZA"]),
        ("x,y\n1,Москва\n".encode("cp1251"), {"encoding": "cp1251"}, ["Москва"]),
    ],
)
def test_options_settle_it(content, options, values, write):
    assert_array_equal(read_data(write(content), **options)["y"], values)


@pytest.mark.parametrize(
    "options",
    [{"decimal": ";"}, {"delimiter": ",,"}, {"header": 0}, {"header": 9}, {"encoding": "rot13"}, {"sheet": 1}],
)
def test_bad_options(options, write):
    with pytest.raises(ppl.Error):
        read_data(write(CLEAN), **options)


@pytest.mark.parametrize(
    ("kind", "remark"),
    [
        ("windows-1252", "Windows-1252. If the label 'Zürich'"),
        ("total below", "row 5 looks like a total"),
        ("note below", "row 6 looks like a note"),
        ("empty rows", "row 5 is empty"),
    ],
)
def test_no_guess_is_silent(kind, remark, write, capsys):
    assert_clean(write(MESSY[kind]))
    assert remark in capsys.readouterr().err


def test_a_clean_file_is_read_in_silence(write, capsys):
    assert_clean(write(CLEAN))
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(("block", "large"), [(4096, 0), (5000, 2**30)])
def test_blocks_join_up(block, large, write, monkeypatch):
    monkeypatch.setattr(columns, "_LARGE", large)
    monkeypatch.setattr(delimited, "_GRID", 3 * block)
    monkeypatch.setattr(delimited, "_BLOCK", block)
    y = np.random.default_rng(0).normal(size=3000)
    notes = ['"two\nlines"' if 1000 < k < 1500 else '"a"' for k in range(len(y))]
    text = "note,y\n" + "".join(f"{note},{value!r}\n" for note, value in zip(notes, y.tolist(), strict=True))
    assert_array_equal(read_data(write(text + "\nThat is all\n"))["y"], y)
    with pytest.raises(ppl.Error, match=f"row {text.count(chr(10)) + 1}, "):
        read_data(write(text + "a,oops\n"))["y"]


def test_a_late_legacy_byte(write):
    text = "g,y\n" + "a,1\n" * 100_000 + "é,2\n"
    assert read_data(write(text.encode("cp1252")))["g"][-1] == "é"


def test_a_file_that_is_not_there(write, tmp_path):
    write(CLEAN, "trial.csv")
    with pytest.raises(ppl.Error, match=r"Did you mean 'trial\.csv'"):
        gather(tmp_path / "trail.csv")
    with pytest.raises(ppl.Error, match="cannot read"):
        gather(tmp_path)
    with pytest.raises(ppl.Error, match="cannot tell the format"):
        gather(write(CLEAN, "d.sav"))


def test_plain_files_need_no_pandas(write):
    paths = [str(write(EUROPEAN)), str(write('{"a": [1]}', "d.json"))]
    code = (
        "import sys; from ppl.data.sources import read_data; dict(read_data(sys.argv[1:]));"
        "print([name for name in ('pandas', 'pyarrow', 'xarray', 'matplotlib') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code, *paths], capture_output=True, text=True).stdout == "[]\n"
