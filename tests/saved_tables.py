"""Saves rows as users' programs do, and follows the advice in a reader's errors as a user would."""

import csv
import io
import re
import struct
import tomllib
import zipfile
from xml.sax.saxutils import escape

import openpyxl
import xlwt

from scrflow.tasks.errors import InputError

TEXT_FORMS = ("csv", "german", "tab")
BOOK_FORMS = ("xlsx", "ods", "xls", "xlsb")


class Percent(float):
    """A fraction that is shown in per cent."""


def _text(rows, separator, decimal):
    def written(cell):
        if isinstance(cell, Percent):
            return f"{100 * cell:.12g}%".replace(".", decimal)
        return repr(float(cell)).replace(".", decimal) if isinstance(cell, float) else cell

    csv.writer(file := io.StringIO(), delimiter=separator).writerows([list(map(written, row)) for row in rows])
    return file.getvalue().encode()


def _zipped(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return file.getvalue()


def _xlsx(sheets):
    book = openpyxl.Workbook()
    for name, cells in sheets.items():
        sheet = book.create_sheet(name)
        for (row, column), value in cells.items():
            sheet.cell(row + 1, column + 1, value).number_format = "0.000%" if isinstance(value, Percent) else '0"%"'
    book.save(file := io.BytesIO())
    return file.getvalue()


def _xls(sheets):
    book, styles = xlwt.Workbook(), [xlwt.easyxf(num_format_str=code) for code in ('0"%"', "0.000%")]
    for name, cells in sheets.items():
        sheet = book.add_sheet(name)
        for (row, column), value in cells.items():
            sheet.write(row, column, value, styles[isinstance(value, Percent)])
    book.save(file := io.BytesIO())
    return file.getvalue()


def _by_row(cells):
    rows = {}
    for (row, column), value in sorted(cells.items()):
        rows.setdefault(row, {})[column] = value
    return rows.items()


def _ods(sheets):
    xml = ""
    for name, cells in sheets.items():
        xml, next_row = f'{xml}<table:table table:name="{name}">', 0
        for row, values in _by_row(cells):
            if row > next_row:
                xml += f'<table:table-row table:number-rows-repeated="{row - next_row}">'
                xml += "<table:table-cell/></table:table-row>"
            xml, next_row, next_column = f"{xml}<table:table-row>", row + 1, 0
            for column, value in values.items():
                if column > next_column:
                    xml += f'<table:table-cell table:number-columns-repeated="{column - next_column}"/>'
                kind = "percentage" if isinstance(value, Percent) else "float"
                typed = '"string"' if isinstance(value, str) else f'"{kind}" office:value="{value}"'
                xml += f"<table:table-cell office:value-type={typed}>"
                xml += f"<text:p>{escape(str(value))}</text:p></table:table-cell>"
                next_column = column + 1
            xml += "</table:table-row>"
        xml += "</table:table>"
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    body = f"<office:body><office:spreadsheet>{xml}</office:spreadsheet></office:body>"
    return _zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": f"<office:document-content {spaces}>{body}</office:document-content>",
        }
    )


def _record(kind, body=b""):
    return b"".join(bytes([n] if n < 128 else [n & 127 | 128, n >> 7]) for n in (kind, len(body))) + body


def _wide(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def _xlsb(sheets):
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationship Id="{0}" Type="' + kinds + '/{1}" Target="{2}"/>'
    styles = _record(615, struct.pack("<I", 1)) + _record(44, struct.pack("<H", 164) + _wide("0.000%"))
    styles += _record(617, struct.pack("<I", 2)) + b"".join(_record(47, struct.pack("<HH12x", 0, n)) for n in (0, 164))
    parts, links, book = {"xl/styles.bin": styles}, link.format("s", "styles", "styles.bin"), b""
    for i, (name, cells) in enumerate(sheets.items()):
        book += _record(156, struct.pack("<II", 0, i + 1) + _wide(f"r{i}") + _wide(name))
        links += link.format(f"r{i}", "worksheet", f"worksheets/sheet{i}.bin")
        sheet = _record(148, struct.pack("<4I", 0, max(cells)[0], 0, max(c for _, c in cells))) + _record(145)
        for row, values in _by_row(cells):
            sheet += _record(0, struct.pack("<I13x", row))
            for column, value in values.items():
                place = struct.pack("<II", column, isinstance(value, Percent))
                is_text = isinstance(value, str)
                sheet += _record(6, place + _wide(value)) if is_text else _record(5, place + struct.pack("<d", value))
        parts[f"xl/worksheets/sheet{i}.bin"] = _record(129) + sheet + _record(146) + _record(130)
    parts["xl/workbook.bin"] = book + _record(144) + _record(157, bytes(26)) + _record(132)
    parts["_rels/.rels"] = f"<Relationships>{link.format('b', 'officeDocument', 'xl/workbook.bin')}</Relationships>"
    return _zipped(parts | {"xl/_rels/workbook.bin.rels": f"<Relationships>{links}</Relationships>"})


def cells_of(rows):
    return {(i, j): cell for i, row in enumerate(rows) for j, cell in enumerate(row) if cell != ""}


def workbook(form, **sheets):
    """Each sheet is its cells by (row, column), from 0."""
    return {"xlsx": _xlsx, "ods": _ods, "xls": _xls, "xlsb": _xlsb}[form](sheets)


def saved(rows, form="csv"):
    if form in BOOK_FORMS:
        return workbook(form, Data=cells_of(rows))
    return _text(rows, *{"csv": ",.", "german": ";,", "tab": "\t."}[form])


def indexed(rows, heading="", first=0):
    """As pandas saves them, or R with `first` 1."""
    return [[heading, *rows[0]], *([i, *row] for i, row in enumerate(rows[1:], first))]


def offers(message):
    """Each (key, value) that a message offers. A listed column also comes with what it is "for"."""
    for example in re.findall(r"as in (where = \{.*?\})", message):
        yield "where", tomllib.loads(example)["where"], ""
    for key, rest in re.findall(r"[Ss]et `([\w.]+)` to(.*?)(?=[Ss]et `|\Z)", message, re.DOTALL):
        if rest.startswith("\n"):
            found = re.findall(r'^  ("[^"]*"|\d+) for (.*)', rest, re.MULTILINE)
        else:
            sentence = re.sub(r"\bthe [\d,]+ from|\bif \d[^,;]*", "", re.split(r"\.(?:\s|$)", rest)[0])
            found = [(value, "") for value in re.findall(r'"[^"]*"|\b\d+\b', sentence)]
        yield from ((key, tomllib.loads(f"v = {value}")["v"], meant) for value, meant in found if key != "where")


def following(read, answers, options=None):
    """What `read(**options)` gives to a user who takes, from each error, the offer that `answers` has for its key.

    An answer is the value, or the end of what the offer is "for". `answers` must all be asked for.
    """
    options, answers = dict(options or {}), dict(answers)
    while answers:
        try:
            read(**options)
        except InputError as error:
            taken = [
                (key, value)
                for key, value, meant in offers(str(error))
                if key in answers and (answers[key] == value or meant.endswith(f'{answers[key]}"'))
            ]
            assert taken, f"none of {answers} is offered by: {error}"
            key, value = taken[0]
            table, _, inner = key.partition(".")
            options[table] = options.get(table, {}) | {inner: value} if inner else value
            del answers[key]
        else:
            raise AssertionError(f"read without asking for {answers}")
    return read(**options)
