import io
import zipfile

import numpy as np
import openpyxl
import pytest
from pydantic import ValidationError

from scrflow.storage.readers.tables import Problems, TableFile, read_grid, read_table
from scrflow.storage.writers.csv_writer import csv_text
from scrflow.tasks.errors import InputError


def column(data, name="fund", **options):
    data = data.encode() if isinstance(data, str) else data
    table = read_table("f.csv", data, TableFile(file="f.csv", **options))
    problems = Problems()
    values = table.numbers(table.require(name), problems)
    problems.raise_any()
    return values.tolist()


def book(**contents):
    made = openpyxl.Workbook()
    for name, cells in contents.items():
        sheet = made.create_sheet(name)
        for place, value in cells.items():
            sheet[place] = value
    made.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "età,fund\n60,1234.5\n61,7\n",
        "età;FUND\r\n60;1.234,5\r\n61;7\r\n",
        "età\tFund\r60\t1 234,50 €\r61\t7",
        "Book, at year end\n\n  età   fund\n  60  1234.5\n  61  7\n",
        "età fund\n60 1234,5\n61 7,0\n",
        'Title,,\n,,\n età , fund ,\n60, "1,234.5",\n,,\n# note\n61 , 7 ,\n',
        "sep=|\nage|fund\n60|1'234.5\nage|fund\n61|700%\n",
        "Date;2024\nage;fund\n60;1,2345E+03\n61;7\n",
        "fund\n1234.5\n7\n",
        "\tAge (years)\tfund\n0\t60\t1234.5\n1\t61\t7\nSource: the office\n",
        "age\xa0fund\n60\xa0\xa01234.5\n61\xa07\n",
        "NUMLINES, 2\n!,AGE,FUND\n&,AGE,FUND\n*,60,1234.5\n*,61,7\n##END##\n",
    ],
)
def test_layouts_give_the_same_numbers(text, encoding):
    assert column(text.encode(encoding)) == [1234.5, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age;fund\n60;1.234\n", r'row 2, column "fund".*"1.234".*`decimal`'),
        ('age,fund\n60,"1,234"\n', "`decimal`"),
        ("product;fund\n1.2;100.000\n", "`decimal`"),
        ("age;fund\n1;1,5\n2;2,5\n3;3.5\n", "row 4.*one decimal mark"),
        ("age,fund\n60,1\n61,1,5\n62,3\n", "row 3.*beyond column B"),
        ('age,fund,note\n60,1,"a\n61,2,b\n', "row 2.*not closed"),
        ('age,fund,note\n60,1,"a\nb"\n\n61,x,\n62,,\n63,nan,\n', r'(?s)row 5.*"x".*row 6.*empty.*row 7'),
        ("age,fund\n60,1e999\n", "expected a number"),
        ("age,fund\n60,1\n61,2\nEND\n", "`last_row` to 3"),
        ("NUMLINES,3\n!,FUND\n*,1\n", "NUMLINES says 3"),
        ("fund,fund\n1,2\n", "columns A and B"),
        ("1,2\n3,4\n", "`header_row`"),
        ("age,fund\n", "no data"),
        ("age fund count\n60 5 1\n61   1\n62 5 1\n", "row 3: fewer cells"),
        (" \n", "empty"),
        ("PK\x03\x04 cut short", "cannot be opened"),
    ],
)
def test_doubt_is_an_error_that_names_the_place_and_the_remedy(text, message):
    with pytest.raises(InputError, match=message):
        column(text)


def test_options_and_other_columns_settle_the_decimal_mark():
    assert column("age;fund\n60;1.234\n", decimal=",") == [1234]
    assert column("age;fund\n60;1.234\n", decimal=".") == [1.234]
    assert column("rate;fund\n0,5;1.234\n") == [1234]
    assert column("age,fund\n60,1.234\nTotal,1.234\n", last_row=2) == [1.234]


def test_a_legacy_code_page_matters_only_for_labels():
    data = "group;fund\nŁódź;1\n".encode("cp1250")
    assert column(data) == [1]
    read_table("f", data).labels(0, problems := Problems())
    with pytest.raises(InputError, match='encoding = "cp1252"'):
        problems.raise_any()
    assert read_table("f", data, TableFile(file="f", encoding="cp1250")).labels(0, Problems())[0] == ["Łódź"]


def test_workbook_cells_keep_their_place_and_their_type():
    data = book(Data={"B2": "Title", "B4": "age", "C4": "fund", "B5": 60, "C5": 1.234, "B7": 61, "C7": "2,5"})
    grid = read_grid("f.xlsx", data)
    assert grid.rows.tolist() == [2, 4, 5, 7]
    assert grid.cells[2].tolist() == ["", "60", "1.234"]
    assert column(data) == [1.234, 2.5]


def test_several_sheets_are_listed():
    data = book(Men={"A1": "fund", "A2": 1}, Women={"A1": "fund", "A2": 2})
    with pytest.raises(InputError, match=r'`sheet`.*"Men", "Women"'):
        column(data)
    assert column(data, sheet="women") == [2]


def test_workbooks_that_would_exhaust_memory_are_refused():
    with pytest.raises(InputError, match="as far as XFD1048576"):
        column(book(Data={"A1": "fund", "XFD1048576": 1}))
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b"")
        archive.getinfo("xl/sharedStrings.xml").file_size = 3 * 2**30  # as the archive's directory will state it
    with pytest.raises(InputError, match="unpacks to more"):
        column(file.getvalue())


def test_options_are_a_path_or_a_checked_table():
    assert TableFile.model_validate("a.csv") == TableFile(file="a.csv")
    assert TableFile(file="a", separator="tab").separator == "\t"
    for wrong in ({"encoding": "hex"}, {"separator": ";;"}, {"decimal": ";"}):
        with pytest.raises(ValidationError):
            TableFile(file="a", **wrong)


def test_written_text_stays_text_and_numbers_stay_exact():
    text = csv_text(["=name", "fund"], [["=1+1", np.float64(-0.1) / 3], ["a,b", -2]])
    assert text.startswith("'=name,fund\n'=1+1,-0.0333")
    assert column(text) == [-0.1 / 3, -2]
