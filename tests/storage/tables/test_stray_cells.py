import io
import re
import tracemalloc
import zipfile

import pytest
from saved_tables import BOOK_FORMS, cells_of, saved, workbook

from scrflow.storage.readers.policy_file import read_policies
from scrflow.storage.readers.tables import TableFile, read_table
from scrflow.tasks.errors import InputError

ROWS = [["type", "age", "sex", "term"], ["term", 50, "M", 10]]
NOTES = cells_of([["Made by the valuation team"], ["Version", 3], ["age", "In whole years"]])


@pytest.mark.parametrize("form", BOOK_FORMS)
def test_a_far_cell_is_refused_by_sheet_and_name(form):
    data = workbook(form, Book=cells_of(ROWS) | {(59_999, 199): "x"})
    with pytest.raises(InputError, match=r'sheet "Book".*GR60000'):
        read_table("f", data)


SCRAP = {(0, 0): "n", (1_048_575, 16_383): "x"}


def test_a_far_cell_on_another_sheet_does_no_harm():
    assert len(read_table("f", workbook("xlsx", Scrap=SCRAP, Book=cells_of(ROWS)))) == 1


@pytest.mark.parametrize("size", [b"", b'<dimension ref="A1"/>'])
def test_nor_does_it_where_the_sheet_states_no_size(size):
    saved_book = zipfile.ZipFile(io.BytesIO(workbook("xlsx", Scrap=SCRAP, Book=cells_of(ROWS))))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as book:
        for name in saved_book.namelist():
            book.writestr(name, re.sub(rb"<dimension [^>]*>", size, saved_book.read(name)))
    assert len(read_table("f", file.getvalue())) == 1


def test_a_sheet_that_can_be_neither_surveyed_nor_loaded_may_be_the_one_meant():
    data = workbook("xlsb", Scrap=SCRAP, Book=cells_of(ROWS))
    with pytest.raises(InputError, match=r'sheet "Scrap".*stray cells.*`sheet`'):
        read_table("f", data)
    assert len(read_table("f", data, TableFile(file="f", sheet="Book"))) == 1


@pytest.mark.parametrize("padding", [0, 996])
def test_a_far_cell_in_text_is_refused_in_little_memory(padding):
    data = saved([*ROWS, *[ROWS[1] + [""] * padding] * 3000, [""] * 1000 + ["x"]])
    read_table("f", saved(ROWS))  # what the first reading loads does not count
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="ALM3003"):
            read_table("f", data)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    assert len(read_table("f", data, TableFile(file="f", last_row=3002))) == 3001


@pytest.mark.parametrize("form", BOOK_FORMS)
def test_a_sheet_of_notes_is_passed_over_and_one_with_a_record_is_not(form):
    assert read_table("f", workbook(form, Sheet1=NOTES, Book=cells_of(ROWS))).headings == tuple(ROWS[0])
    with pytest.raises(InputError, match="`sheet`"):
        read_table(
            "f", workbook(form, More=cells_of([["type", "age", "sex"], ["annuity", 65, "F"]]), Book=cells_of(ROWS))
        )


@pytest.mark.parametrize("form", ["csv", "xls"])
def test_control_characters_are_spelt_out(form):
    hostile = "a\x1b[2J\x07\x9b\u202eb"
    policies, echo = read_policies("f", saved([[*ROWS[0], "group", hostile], [*ROWS[1], hostile, 1]], form))
    shown = " ".join([*echo, *policies.groups("group").names])
    assert shown.isprintable()
    assert len(re.findall(re.escape(r"a\x1b[2J\x07\x9b\u202eb"), shown)) == 2
