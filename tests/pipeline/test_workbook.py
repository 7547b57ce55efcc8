"""The report as a workbook, read back by other libraries than the one that wrote it."""

import csv
import datetime
import io
import math

import openpyxl
import pytest
from capital_cases import external_job, linear_value
from python_calamine import CalamineWorkbook
from support import contents, job, scrflow

from scrflow.pipeline import InputError, compare, run
from scrflow.pipeline.results.fields import UNCHECKED
from scrflow.pipeline.results.report import chapters
from scrflow.pipeline.results.report.chapters import Chapter
from scrflow.pipeline.results.report.head import PageHead
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.report.workbook import workbook
from scrflow.storage.writers.csv_writer import unguarded

SEED = 2**53 + 1
CLOSE = {
    "entity": "=1+1",
    "date": "2026-12-31",
    "currency": "EUR m",
    "add_ons": {"operational": 35},
    "tax": {"rate": 0.25, "limit": 140},
    "risk_margin": 40,
}


def closed(folder, **changes):
    moves = [{"date": "2027-01-31", "equity": 0.8, "own_funds": 160.0}]
    tables = {
        "balance_sheet": CLOSE | changes,
        "capital": {"risks": {"007": ["rate"], "#N/A": ["equity"], "@x": ["lapse"]}},
    }
    method = {"forecast": 4096, "what_if": {"moves": moves}}
    return run(
        external_job(folder / "fit.csv", linear_value(), seed=SEED, method=method, **tables), folder / "run.zarr"
    )


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return closed(tmp_path_factory.mktemp("close"))


@pytest.fixture(scope="module")
def written(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chapters, "styled", lambda: pytest.fail("a workbook needs no plot"))
        return result.report(folder / "close.XLSX", csv=folder / "tables")


def sheets(data):
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    return {name: book.get_sheet_by_name(name, load_merged_cells=False).to_python() for name in book.sheet_names}


def labelled(rows):
    """The first row of each label."""
    return {row[0]: row[1:] for row in reversed(rows)}


def formats(sheet):
    return labelled([[label.value, *(cell.number_format for cell in cells)] for label, *cells in sheet.iter_rows()])


def book_of(*tables, warnings=()):
    head = PageHead(kind="Report", title="Title", run="run", lines=[], warnings=warnings, advice=[], source="a test")
    return workbook(head, [Chapter("Chapter", ["About it.", "Beware."], [], tables)])


def test_the_summary_gives_the_ratio_what_leads_to_it_and_what_is_left_out(result, written):
    summary = sheets(written.read_bytes())["Summary"]
    rows = labelled(summary)
    assert (summary[0][0], rows["As at"][0], rows["Amounts in"][0]) == ("=1+1", datetime.date(2026, 12, 31), "EUR m")
    net = 0.75 * (result.scr + 35)
    assert rows["Solvency ratio"][:3] == pytest.approx([210 / net, *result.solvency_ratio_interval], rel=1e-12)
    assert rows["Own funds"][0] == pytest.approx(210)
    assert rows["Net SCR"][:3] == pytest.approx([net, *result.net_scr_interval], rel=1e-14)
    assert rows["Value at risk"][:3] == pytest.approx([result.scr, *result.interval], rel=1e-15)
    steps = ("007", "#N/A", "@x", "diversification", "add-on: operational", "tax relief")
    assert sum(rows[step][0] for step in steps) == pytest.approx(net)
    assert {"Tiers", "Ring-fencing", "The MCR", "There are no warnings."} <= set(rows) and "Tax" not in rows
    assert any(UNCHECKED in label for label in rows) and rows["Net SCR"][3].startswith("the fit's noise spans")


def test_the_summary_gives_every_warning_in_full():
    warnings = [f"Warning {number}. " + "Take care. " * 40 for number in range(5)]
    found = sheets(book_of(PageTable.download("Table", ["value"], [[0.5]]), warnings=warnings))
    rows = labelled(found["Summary"])
    assert "Read the warnings" in found["Table"][1][0]
    assert set(warnings) <= set(rows) and "There are no warnings." not in rows


def test_every_sheet_is_linked_and_no_cell_is_a_formula(written):
    book = openpyxl.load_workbook(written)
    links = [(cell.value, cell.hyperlink.location) for cell in book["Summary"]["A"] if cell.hyperlink]
    assert links == [(name, f"'{name}'!A1") for name in book.sheetnames[1:]]
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n", "d"}
    assert {sheet.freeze_panes for sheet in book.worksheets[1:]} == {"A5"} and not book["Summary"].freeze_panes


def test_the_sheets_hold_what_the_csv_files_hold(written):
    def is_same(cell, text):
        if isinstance(cell, float):
            return math.isclose(cell, float(text), rel_tol=1e-15)
        return str(cell) == unguarded(text) or (cell, text) == ("not set", "")

    def holds(sheet, table):
        rows = sheet[4 : 4 + len(table)]
        return len(rows) == len(table) and all(all(map(is_same, *pair)) for pair in zip(rows, table, strict=True))

    _, *found = sheets(written.read_bytes()).values()
    files = list((written.parent / "tables").iterdir())
    assert len(files) == len(found) > 10
    for file in files:
        headings, *table = csv.reader(io.StringIO(file.read_text("utf-8-sig")))
        alike = [sheet for sheet in found if all(map(str.endswith, headings, sheet[3]))]
        assert any(holds(sheet, table) for sheet in alike if sheet[4][0] and is_same(sheet[4][0], table[0][0])), file


def test_each_kind_of_figure_has_its_format_and_a_long_seed_is_exact(written):
    book, found = openpyxl.load_workbook(written), sheets(written.read_bytes())
    figures = formats(book["Key figures"])
    assert figures["Solvency ratio"][:3] == ["#,##0.0%"] * 3 and figures["Own funds"][0].startswith("#,##0.00")
    assert formats(book["Summary"])["Solvency ratio"][:3] == ["#,##0%"] * 3
    assert {cell.number_format[-1] for cell in book["Loss distribution"]["B"][4:]} == {"%"}
    assert formats(book["Run"])["Blocks computed"][0] == "#,##0"
    assert found["Profit and loss"][4][0] == datetime.date(2027, 1, 31)
    assert labelled(found["Run"])["Seed"][0] == labelled(found["Job"])["seed"][0] == "9007199254740993"


def test_rows_that_the_page_hides_are_there_and_words_stand_only_for_codes():
    rows = [["a", 3], ["b", 0.00001], ["c", math.nan], ["d", None], ["2026-12-31", 1234.5]]
    cells = [["a", "more than 2"], ["b", "under 0.1%"], ["c", "nan"], ["d", "not set"]]
    data = book_of(PageTable("Summary: of a kind", ["name", "value"], rows, cells, "A note."))
    title, _, note, _, *found = (row[:2] for row in sheets(data)["Summary (2)"])
    assert (title[0], note[0]) == ("Summary: of a kind", "Beware. A note.")
    assert found == [["a", "more than 2"], ["b", 0.00001], ["c", "not a number"], ["d", "not set"], rows[-1]]
    shown = formats(openpyxl.load_workbook(io.BytesIO(data))["Summary (2)"])
    assert (shown["b"][0], shown["2026-12-31"][0]) == ("#,##0.00000%", "#,##0.00")


def test_a_table_that_is_too_large_is_left_out_whole_and_says_so():
    long = PageTable.download("Long", ["value"], [[1.0]] * 2_000_000)
    wide = PageTable.download("Wide", ["value"] * 20_000, [[1.0] * 20_000])
    found = sheets(book_of(long, wide))
    for name, size in (("Long", "2,000,000 rows"), ("Wide", "20,000 columns")):
        notice = found[name][3][0]
        assert len(found[name]) == 4 and size in notice and "--csv" in notice
        assert labelled(found["Summary"])[name][0] == notice


def test_a_run_with_no_scr_has_a_workbook_too(tmp_path):
    mean = run(job("put", "mean", samples=1024), tmp_path / "run.zarr")
    rows = labelled(sheets(mean.report(tmp_path / "mean.xlsx").read_bytes())["Summary"])
    assert rows["Mean"][:3] == pytest.approx([mean.mean, *mean.mean_interval], rel=1e-15)


def test_a_comparison_has_its_change_and_the_steps_to_the_ratio(result, tmp_path):
    later = closed(tmp_path, risk_margin=50)
    found = sheets(compare(result, later).report(tmp_path / "change.xlsx").read_bytes())
    assert labelled(found["What differs"])["balance_sheet.risk_margin"][:3] == ["key", 40, 50]
    (steps,) = (rows for name, rows in found.items() if name.startswith("From the change in the VaR"))
    assert labelled(steps)["risk margin"][1:3] == pytest.approx([-10, -10 / result.net_scr])


def test_only_an_untouched_workbook_of_ours_is_replaced_unasked(result, written, tmp_path):
    (path := tmp_path / "close.xlsx").write_bytes(written.read_bytes())
    compare(result, result).report(path)
    assert "Capital by risk" not in sheets(path.read_bytes())
    edited = openpyxl.load_workbook(path)
    edited.create_sheet("My notes")
    for book, message in ((edited, "has been changed since"), (openpyxl.Workbook(), "is not a scrflow workbook")):
        book.save(path)
        before = contents(tmp_path)
        with pytest.raises(InputError, match=f"{message}.*--overwrite"):
            result.report(path, csv=tmp_path / "tables")
        assert contents(tmp_path) == before
    assert "Capital by risk" in sheets(result.report(path, overwrite=True).read_bytes())


def test_a_wrong_place_or_ending_is_refused(result, tmp_path):
    places = {tmp_path / f"close.{ending}": "Name it close.xlsx" for ending in ("xls", "ods", "XLSM")}
    places |= {f"{result.store}/close.xlsx": "inside the store", tmp_path / "absent" / "close.xlsx": "no folder"}
    for place, message in places.items():
        with pytest.raises(InputError, match=message):
            result.report(place, overwrite=True)
    assert not list(tmp_path.iterdir())


def test_the_commands_write_a_workbook_and_refuse_a_name_before_any_work(result, tmp_path):
    assert scrflow("report", result.store, "--out", "close.xlsx", cwd=tmp_path).stdout == "Wrote close.xlsx\n"
    assert "Capital by risk" in sheets((tmp_path / "close.xlsx").read_bytes())
    done = scrflow("compare", result.store, "absent.zarr", "--out", "change.ods", cwd=tmp_path)
    assert done.returncode == 2 and "Name it change.xlsx" in done.stderr
