"""One table, saved in the ways that people save it, must give one data set."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import countlab
from countlab import CountlabWarning, InputError
from countlab.formula.reading import read_data
from countlab.io import tables, workbook
from countlab.models.registry import get_model
from tests.references import DATA

ROWS = [
    ["count", "water depth", "site", "note"],
    ["3", "1.25", "007", "a"],
    ["1", "-0.5", "NA", ""],
    ["12", "1234.5", "1.10", "b"],
    ["2", "0.001", "Zürich", "c"],
    ["7", "3", "007", "d"],
]


def text(rows=ROWS, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def changed(column, change):
    return [
        ROWS[0],
        *([change(cell) if k == column else cell for k, cell in enumerate(row)] for row in ROWS[1:]),
    ]


def read(source, **options):
    options = {"group": "site", "as_typed": True, **options}
    return read_data(source, "count ~ water depth", model=get_model("ztp"), **options)[0]


def assert_clean(data):
    assert data.y.tolist() == [3, 1, 12, 2, 7]
    assert data.design.X[:, 1].tolist() == [1.25, -0.5, 1234.5, 0.001, 3]
    assert data.design.groups == ("007", "NA", "1.10", "Zürich")
    assert data.design.group.tolist() == [0, 1, 2, 3, 0]


@pytest.fixture
def save(tmp_path):
    def write(content, name="counts.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


COMMAS = changed(1, lambda cell: cell.replace(".", ","))
NAMED = [[f'"{k}"', *row] for k, row in enumerate(ROWS[1:], 1)]
SAVED = {
    "plain": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text(delimiter="\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-be"),
    "old mac line ends": text(end="\r"),
    "gzip": gzip.compress(text().encode()),
    "decimal commas": text(COMMAS, ";"),
    "decimal commas and tabs": text(COMMAS, "\t"),
    "quoted decimal commas": text([[f'"{cell}"' for cell in row] for row in COMMAS]),
    "thousands": text(COMMAS, ";").replace("1234,5", "1.234,5"),
    "semicolons and points": text(delimiter=";"),
    "excel's hint": "sep=|\n" + text(delimiter="|"),
    "title": "Bird count, site by site; 2024\n\n" + text(),
    "padded title": "count,,,\n,,,\n" + text(),
    "empty rows": text(end="\n\n") + ",,,\n  \n",
    "write.csv": text([['""', *ROWS[0]], *NAMED]),
    "write.table": text(
        [[f'"{name}"' for name in ROWS[0]], *([cell or '""' for cell in row] for row in NAMED)], " "
    ),
    "counts as floats": text(changed(0, lambda cell: cell + ".0")),
    "other names": text([[" Count", "Water_Depth ", "SITE", "note"], *ROWS[1:]]),
    "spaces after commas": text(delimiter=", "),
    "trailing delimiters": text(ROWS[:1]) + text(ROWS[1:], end=",\n"),
    "typeset numbers": text().replace("-0.5", "\u22120.5").replace("1.25", "\uff11\uff0e\uff12\uff15"),
}


@pytest.mark.filterwarnings("ignore:'NA' in column")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("way", SAVED)
def test_each_way_of_saving_gives_the_same_data(way, save):
    assert_clean(read(save(SAVED[way])))


def test_a_code_page_is_read_with_a_warning_that_names_the_option(save):
    with pytest.warns(CountlabWarning, match="'Zürich' on line 5.*--encoding"):
        assert_clean(read(save(text().encode("cp1252"))))
    polish = save(text().replace("Zürich", "Łódź").encode("cp1250"))
    assert read(polish, encoding="cp1250").design.groups[-1] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (text(ROWS[:1]), "no rows of data"),
        (text() + "1,2,5,x,y\n", "row 7: there are more cells"),
        (text(ROWS + ROWS[1:] * 50) + "1,2,5,x,y\n", "row 257: there are more cells"),
        (text() + '1,2,"x,y\n', "row 7: a quote is never closed"),
        (text() + "25,1,Total,\n", "row 7 .* is a total"),
        (text().replace("1.25", "1.2o"), "'water depth' must hold numbers, but has '1.2o' in row 2"),
        (text(changed(1, lambda cell: cell + "%")), "must hold numbers, but has '1.25%'"),
        (text().replace("note", "count"), r"could mean 'count' \(column 1\) and 'count' \(column 4\)"),
        (text().replace("site", "sites"), "no column 'site'.*Did you mean 'sites'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "counts.csv is"),
        (b"PK\x03\x04 cut short", "not an Excel workbook"),
        (b"PAR1\0\0 cut short", "damaged Parquet"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
    ],
)
def test_a_faulty_file_gets_a_message_with_the_place(content, message, save):
    with pytest.raises(InputError, match=message):
        read(save(content))


@pytest.mark.parametrize(("mark", "other"), [",.", ".,"])
def test_an_ambiguous_mark_needs_the_option(mark, other, save):
    path = save(f"count;water depth;site\n1;1{mark}250;a\n2;2{mark}500;b\n")
    with pytest.raises(InputError, match="--decimal"):
        read(path)
    assert read(path, decimal=mark).design.X[:, 1].tolist() == [1.25, 2.5]
    assert read(path, decimal=other).design.X[:, 1].tolist() == [1250, 2500]


@pytest.mark.filterwarnings("ignore:Dropped")
def test_commas_in_labels_do_not_make_points_thousands_marks(save):
    path = save('count,water depth,site\n1,1.250,"1,2"\n2,2.500,"1,3"\n3,NA,"1,3"\n')
    assert read(path, drop_missing=True).design.X[:, 1].tolist() == [1.25, 2.5]


def test_one_column_with_decimal_commas(save):
    assert read_data(save("n\n3,0\n0,0\n3,0\n"), "n ~ 1", model=get_model("zip"))[0].y.tolist() == [3, 0, 3]


def test_parquet_and_frames(tmp_path):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0]).astype({"count": "Int64", "water depth": float})
    frame.to_parquet(tmp_path / "counts.parquet")
    for source in (tmp_path / "counts.parquet", frame, frame.set_index("site"), frame.to_dict("list")):
        assert_clean(read(source))
    assert_clean(read(frame.astype({"site": "category"})))
    assert frame.attrs == {}


def test_excel_finds_the_sheet_and_keeps_shown_zeros(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("2023")
    for row in (["Bird counts"], [], ROWS[0], *([int(n), float(x), *rest] for n, x, *rest in ROWS[1:])):
        sheet.append(row)
    for cell, value, shown in (("C4", 7, "000"), ("C6", 1.1, "0.00"), ("B4", 1.25, "0.0")):
        sheet[cell], sheet[cell].number_format = value, shown
    book.save(path := tmp_path / "counts.xlsx")
    assert_clean(read(path))

    book.copy_worksheet(sheet).title = "2024"
    book.save(path)
    with pytest.raises(InputError, match=r"2023, 2024.*--sheet"):
        read(path)
    assert_clean(read(path, sheet="2024"))


def test_limits_on_size_hold_for_packed_files_too(tmp_path, save, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(tables.MAX_FILE_BYTES + 1)
    monkeypatch.setattr(tables, "MAX_FILE_BYTES", 10**5)
    monkeypatch.setattr(workbook, "MAX_FILE_BYTES", 10**5)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("sheet.xml", " " * 10**6)
    for path in (tmp_path / "huge.csv", tmp_path / "packed.xlsx", save(gzip.compress(b" " * 10**6))):
        with pytest.raises(InputError, match="more than the limit"):
            read(path)


def test_rdatasets_by_name():
    assert np.sum(tables.read_table("MASS::epil")["y"]) == 1948
    with pytest.raises(InputError, match="Did you mean 'epil'"):
        tables.read_table("MASS::epill")


@pytest.mark.parametrize("name", ["survey.dta", "survey.sav", "survey.rds", "survey.RData", "labelled.rds"])
def test_other_programs_files_keep_their_labels_and_missing_codes(name):
    """make.R wrote them: the labels low, mid and high have the codes 1 to 3, and one dose is missing."""
    pytest.importorskip("rdata" if name.endswith(("rds", "RData")) else "pyreadstat")
    with pytest.warns(countlab.CountlabWarning, match="Dropped 1 of 7 rows"):
        found = countlab.fit(
            "poisson", DATA / "programs" / name, "y ~ dose", estimator="ml", drop_missing=True
        )
    means = found.means("dose")
    assert means["dose"].tolist() == ["low", "mid", "high"]
    assert means["mean"].tolist() == pytest.approx([1.5, 3.5, 5.5])


def test_rs_na_is_refused_until_it_is_declared():
    arguments = "poisson", DATA / "faults" / "written_by_r.csv", "y ~ 1 + (1 | site)"
    with pytest.raises(InputError, match="--missing=NA"):
        countlab.fit(*arguments, seed=1)
    assert len(countlab.fit(*arguments, seed=1, as_typed=True).effects()) == 7
    with pytest.warns(CountlabWarning, match="Dropped"):
        found = countlab.fit(*arguments, seed=1, missing="NA", drop_missing=True)
    assert len(found.effects()) == 6


def test_a_number_can_stand_for_a_missing_value():
    with pytest.raises(countlab.InputError, match="missing: 'x' in row 1"):
        countlab.fit("poisson", {"y": [1, 2, 3], "x": [1, -999.0, 2]}, "y ~ x", seed=1, missing=-999)


@pytest.mark.filterwarnings("ignore::countlab.CountlabWarning")
def test_a_polars_categorical_and_a_coloured_time_are_read(tmp_path):
    kind = pa.DictionaryArray.from_arrays(pa.array([0, 1, 0, 1], pa.uint32()), ["a", "b"])
    pq.write_table(pa.table({"y": [1, 2, 3, 4], "x": kind}), tmp_path / "table.parquet")
    book = openpyxl.Workbook()
    for row in (["y", "x"], [1, 0.25], [2, 0.5], [3, 0.25], [4, 0.5]):
        book.active.append(row)
        book.active.cell(book.active.max_row, 2).number_format = "[Red]h:mm"
    book.save(tmp_path / "table.xlsx")
    for name, values in (("table.parquet", ["a", "b"]), ("table.xlsx", [6, 12])):
        assert countlab.fit("poisson", tmp_path / name, "y ~ x", seed=1).means("x")["x"].tolist() == values
