"""The writer of workbooks, read back by two other libraries."""

import datetime
import io
import math
import zipfile

import openpyxl
import pytest
from python_calamine import CalamineWorkbook

from scrflow.storage.writers.number_formats import NumberFormat, amount_format, chance_format, format_like
from scrflow.storage.writers.xlsx_writer import (
    MOST_COLUMNS,
    Listing,
    Paragraph,
    SheetLink,
    SheetNumber,
    SheetTable,
    Worksheet,
    sheet_names,
    workbook_origin,
    xlsx_bytes,
)

TEXTS = [
    *("=1+1", "{=1+1}", "+1", "-1", "@x", "#N/A", "007", "1e5", "TRUE", "2026-12-31", "'quoted", " padded "),
    *("https://example.com", "mailto:a@example.com", "internal:A1", "<r>a</r>", "<b>&amp;", "保险 😀", "two\nlines"),
    *("bell\x07 nul\x00 return\r", "_x0041_", "\ufffe"),
]


def column_book(cells):
    return xlsx_bytes([Worksheet("Table", [SheetTable(["heading"], [[cell] for cell in cells], [False])])])


def values(data):
    return CalamineWorkbook.from_filelike(io.BytesIO(data)).get_sheet_by_index(0, load_merged_cells=False).to_python()


def column(cells):
    return [row[0] for row in values(column_book(cells))[1:]]


def test_text_stays_the_same_text_wherever_it_stands():
    table = SheetTable(TEXTS, [TEXTS], [True] * len(TEXTS))
    data = xlsx_bytes([Worksheet("Table", [*map(Paragraph, TEXTS), Listing([(t, t) for t in TEXTS]), table])])
    rows, count = values(data), len(TEXTS)
    assert [row[0] for row in rows[:count]] == TEXTS
    assert [row[:2] for row in rows[count : 2 * count]] == [[text, text] for text in TEXTS]
    assert rows[2 * count :] == [TEXTS, TEXTS]
    cells = [cell for row in openpyxl.load_workbook(io.BytesIO(data)).active for cell in row if cell.value is not None]
    assert {(cell.data_type, cell.hyperlink, cell.quotePrefix) for cell in cells} == {("s", None, False)}


def test_text_that_no_cell_can_hold_says_what_became_of_it():
    surrogate, longest, long, wide = column(["a\udcffb", "x" * 32_767, "x" * 40_000, "😀" * 20_000])
    assert (surrogate, longest) == ("a\\udcffb", "x" * 32_767)
    assert long.startswith("[Cut to fit a cell, from 40,000 characters.] xxx") and len(long) == 32_767
    assert "20,000" in wide and wide.endswith("😀") and len(wide.encode("utf-16-le")) <= 2 * 32_767


def test_numbers_are_unrounded_and_those_that_do_not_fit_are_exact_text():
    fitting = [1 / 3, -1e-300, 123456789.12345678, 10**15 - 1, 0]
    beyond = {2**53 + 1: "9007199254740993", -(10**15) - 1: "-1000000000000001", 10**400: str(10**400)}
    beyond |= {math.nan: "not a number", math.inf: "infinity", -math.inf: "minus infinity"}
    beyond[1.7976931348623157e308] = "1.7976931348623157e+308"
    found = column([SheetNumber(value, NumberFormat(1)) for value in [*fitting, *beyond]])
    assert found[: len(fitting)] == pytest.approx(fitting, rel=1e-15, abs=0)
    assert found[len(fitting) :] == list(beyond.values())


def test_dates_are_dates_from_when_spreadsheets_agree():
    dates = [datetime.date(2026, 12, 31), datetime.datetime(2027, 1, 2, 3, 4, 5)]
    assert column([*dates, datetime.date(1899, 12, 31)]) == [*dates, "1899-12-31"]


@pytest.mark.parametrize(
    ("value", "shown", "code", "text"),
    [
        (1234.5678, "1,234.57", "#,##0.00", "1,234.57"),
        (-1234.5678, "-1235", "#,##0", "-1,235"),
        (1.8349, "183.5%", "#,##0.0%", "183.5%"),
        (0.9997, "99%", "#,##0.00%", "99.97%"),
        (-0.0321, "-3.2 points", '#,##0.0%" points"', "-3.2% points"),
        (65536, "65,536", "#,##0", "65,536"),
        (20261231, "20261231", "0", "20261231"),
        (0.0123, "+1.23%", "+#,##0.00%;-#,##0.00%;#,##0.00%", "+1.23%"),
        (2.5e-7, "2.5e-05%", "#,##0.000000%", "0.000025%"),
        (2.5e-17, "2.5e-15%", "0.0E+00", "2.5E-17"),
        (1234.5678, "1.23e+03", "#,##0", "1,235"),
        (1.2341e-12, "1.234e-12", "0.000E+00", "1.234E-12"),
    ],
)
def test_a_format_follows_the_text_that_is_shown(value, shown, code, text):
    found = format_like(shown, value)
    assert (found.code, found.text(value)) == (code, text)


def test_a_small_number_is_never_shown_as_zero():
    amounts = [amount_format(value, 5000.0).text(value) for value in (5000.0, 0.0, -12.3456, 0.00123, 1e-20)]
    assert amounts == ["5,000.00", "0.00", "-12.35", "0.0012", "1.000E-20"]
    chances = [chance_format(value).text(value) for value in (1.0, 0.0, 0.005, 1.234e-6)]
    assert chances == ["100.00%", "0.00%", "0.500%", "0.000123%"]


def test_sheet_names_are_legal_distinct_and_readable():
    long = "Contributions of each group to the tail"
    wishes = ["Job", "JOB", "History", "'a/b\\c[d]:e?*'", "\x00\udcff", long, long, "𠀀" * 20, "a_x0041_"]
    names = sheet_names(wishes)
    assert names[:5] == ["Job", "JOB (2)", "History (2)", "a b c d e", "Table"]
    assert names[5:8] == ["Contributions of each group", "Contributions of each group (2)", "𠀀" * 15]
    data = xlsx_bytes(Worksheet(name, [Listing([(SheetLink(name), "here")])]) for name in names)
    assert CalamineWorkbook.from_filelike(io.BytesIO(data)).sheet_names == names
    for sheet, name in zip(openpyxl.load_workbook(io.BytesIO(data)), names, strict=True):
        assert (sheet.title, sheet["A1"].hyperlink.location) == (name, f"'{name}'!A1")


def test_a_table_is_ready_to_read_and_to_print():
    rows = [["a fund with a long name", SheetNumber(-123456789.0, NumberFormat(2))]]
    parts = [Paragraph("Title", "title"), Paragraph("word " * 100), SheetTable(["fund", "SCR"], rows, [True, False])]
    wide = [SheetTable(["a heading"] * 15, [], [False] * 15)]
    book = openpyxl.load_workbook(io.BytesIO(xlsx_bytes([Worksheet("Narrow", parts), Worksheet("Wide", wide)])))
    sheet = book["Narrow"]
    assert (sheet.freeze_panes, sheet.print_title_rows, sheet["B3"].font.b) == ("A4", "$3:$3", True)
    assert sheet.column_dimensions["A"].width > len(rows[0][0])
    assert sheet.column_dimensions["B"].width > len("-123,456,789.00")
    assert sheet["A2"].alignment.wrap_text and sheet.row_dimensions[2].height >= 5 * 15
    assert [(s.page_setup.paperSize, s.page_setup.orientation) for s in book] == [(9, "portrait"), (9, "landscape")]


def test_a_table_beyond_a_sheet_is_not_cut():
    count = MOST_COLUMNS + 1
    with pytest.raises(ValueError, match="larger than a sheet"):
        xlsx_bytes([Worksheet("Table", [SheetTable([""] * count, [], [True] * count)])])


def test_a_workbook_that_was_saved_again_is_no_longer_ours(tmp_path):
    (path := tmp_path / "book.xlsx").write_bytes(data := column_book(["as written"]))
    assert workbook_origin(path) == "ours"
    book = openpyxl.load_workbook(path)
    book.active["B2"] = "my own note"
    book.save(path)
    assert workbook_origin(path) == "edited"
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"as written", b"as altered"))
    assert workbook_origin(path) == "edited"
    openpyxl.Workbook().save(path)
    assert workbook_origin(path) == "other"
    for other in (data[:-100], b"a,b\n"):
        path.write_bytes(other)
        assert workbook_origin(path) == "other"
