import codecs

import pytest

from scrflow.storage.readers.tables import TableFile, read_grid

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


def read(data, **options):
    grid = read_grid("f", data, TableFile(file="f", separator=";", **options))
    return "\n".join(map(";".join, grid.cells.tolist())), grid.encoding_known


@pytest.mark.parametrize("encoding", [*UNICODE, "cp1252"])
@pytest.mark.parametrize("text", ["a;É\n1;2", "a;b\n1;5 €", "a;b\n1;racheté", "a;b\n" + "1;2\n" * 3000 + "1;ü\n3;4"])
def test_a_lone_accent_is_found_wherever_it_stands(text, encoding):
    assert read(text.encode(encoding)) == (text, encoding in UNICODE)


def test_the_key_overrules_all_but_a_byte_order_mark():
    text = "a;b\nÃ©;1"  # in cp1252, these are also valid UTF-8
    assert read(text.encode("cp1252"))[0] == "a;b\né;1"
    for encoding in ("cp1252", "utf-8-sig", "utf-16"):
        assert read(text.encode(encoding), encoding="cp1252") == (text, True)


def test_a_mark_is_no_part_of_the_first_name_though_another_program_added_a_row():
    assert read(codecs.BOM_UTF8 + "a;b\nä;1".encode("cp1252")) == ("a;b\nä;1", False)
