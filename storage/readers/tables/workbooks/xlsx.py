"""Surveys .xlsx and .xlsb, which keep each sheet in a part of its own."""

import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from scrflow.storage.readers.tables.grid import Extent
from scrflow.storage.readers.tables.workbooks.survey import Cell, Survey, percent_styles

_PIECE_BYTES = 2**22
_FILLED_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')
_ROW_OR_CELL = re.compile(rb"<(?:\w+:)?(row|c)(\s[^>]*)?>")
_PLACE = re.compile(rb"""\sr=["']([A-Z]*)(\d+)""")
_STYLE = re.compile(rb"""\ss=["'](\d+)""")

# The types of .xlsb's records.
_ROW, _VALUES, _FORMAT, _STYLE_RECORD, _DIMENSION, _SHEET, _CELL_STYLES = 0, range(2, 12), 44, 47, 148, 156, 617


def _column(letters: bytes) -> int:
    return int(sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))) - 1


def _targets(archive: zipfile.ZipFile, part: str) -> list[tuple[str, str, str]]:
    """The id, the kind and the name of each part that this one refers to."""
    folder, name = posixpath.split(part)
    members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}
    found = []
    for link in ElementTree.fromstring(archive.read(members[posixpath.join(folder, "_rels", f"{name}.rels").lower()])):
        target = posixpath.normpath(posixpath.join(folder, link.get("Target", ""))).lstrip("/").lower()
        kind = link.get("Type", "").rpartition("/")[2]
        found.append((link.get("Id", ""), kind, members.get(target) or members.get(target.removeprefix("xl/"), "")))
    return found


def _pieces(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """Cut between tags."""
    with archive.open(part) as file:
        rest = b""
        while piece := file.read(_PIECE_BYTES):
            whole, bracket, rest = (rest[-_PIECE_BYTES:] + piece).rpartition(b">")
            yield whole + bracket


def _xml_cells(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[int, int, int]]:
    """The row, the column and the style of each filled cell. One that states no place follows the one before."""
    row, column = 0, -1
    for piece in _pieces(archive, part):
        for tag, attributes in _ROW_OR_CELL.findall(piece):
            place = _PLACE.search(attributes)
            if tag == b"row":
                row, column = int(place[2]) if place else row + 1, -1
                continue
            row, column = (int(place[2]), _column(place[1])) if place else (row, column + 1)
            if not attributes.endswith(b"/"):
                style = _STYLE.search(attributes)
                yield row, column, int(style[1]) if style else 0


def _xml_extent(archive: zipfile.ZipFile, part: str) -> Extent:
    """Takes a piece at a time where each cell states its place first, as nearly all programs write them."""
    extent = Extent()
    for piece in _pieces(archive, part):
        if piece.count(b"<c ") != piece.count(b'<c r="') or b"<c>" in piece or b":c>" in piece:
            return Extent.of(cell[:2] for cell in _xml_cells(archive, part))
        if found := _FILLED_CELL.findall(piece):
            last_rows = dict(found)
            for letters, row in last_rows.items():
                extent.add(int(row), _column(letters))
            extent.filled += len(found) - len(last_rows)
    return extent


def _xml_percent_styles(styles: bytes) -> set[int]:
    root = ElementTree.fromstring(styles)
    codes = {int(f.attrib["numFmtId"]): f.get("formatCode", "") for f in root.iterfind("{*}numFmts/{*}numFmt")}
    return set(percent_styles((int(style.get("numFmtId", 0)) for style in root.iterfind("{*}cellXfs/{*}xf")), codes))


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each has its type and its length first, in seven bits a byte."""
    at = 0
    while at < len(data):
        fields = []
        for _ in range(2):
            value = shift = 0
            while data[at] > 127:
                value, shift, at = value | (data[at] & 127) << shift, shift + 7, at + 1
            fields.append(value | data[at] << shift)
            at += 1
        yield fields[0], data[at : at + fields[1]]
        at += fields[1]


def _string(record: bytes, at: int) -> tuple[str, int]:
    end = at + 4 + 2 * max(struct.unpack_from("<i", record, at)[0], 0)
    return record[at + 4 : end].decode("utf-16-le", errors="replace"), end


def _binary_cells(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[int, int, int]]:
    row = 0
    for kind, record in _records(archive.read(part)):
        if kind == _ROW:
            row = int.from_bytes(record[:4], "little") + 1
        elif kind in _VALUES:
            yield row, int.from_bytes(record[:4], "little"), int.from_bytes(record[4:7], "little")


def _binary_extent(archive: zipfile.ZipFile, part: str) -> Extent:
    """A sheet that states fewer cells than it has bytes is dense, and is spared the slow walk."""
    data = archive.read(part)
    stated = next((record for kind, record in _records(data) if kind == _DIMENSION), None)
    if stated is not None:
        _, row, _, column = struct.unpack("<4I", stated)
        if _PIECE_BYTES < (cells := (row + 1) * (column + 1)) < len(data):
            return Extent(cells, (row + 1, column), (row + 1, column))
    return Extent.of(cell[:2] for cell in _binary_cells(archive, part))


def _binary_percent_styles(styles: bytes) -> set[int]:
    codes: dict[int, str] = {}
    formats: list[int] = []
    for kind, record in _records(styles):
        if kind == _FORMAT:
            codes[int.from_bytes(record[:2], "little")] = _string(record, 2)[0]
        elif kind == _CELL_STYLES:
            formats.clear()  # those before were of named styles
        elif kind == _STYLE_RECORD:
            formats.append(int.from_bytes(record[2:4], "little"))
    return set(percent_styles(formats, codes))


def _sheet_links(book: bytes, *, is_binary: bool) -> Iterator[tuple[str, str]]:
    if is_binary:
        for record in (record for kind, record in _records(book) if kind == _SHEET):
            link, at = _string(record, 8)
            yield _string(record, at)[0], link
    else:
        for sheet in ElementTree.fromstring(book).iterfind("{*}sheets/{*}sheet"):
            yield sheet.get("name", ""), next(value for key, value in sheet.items() if key.endswith("}id"))


def survey_xlsx(archive: zipfile.ZipFile) -> Survey:
    book = next(name for name in archive.namelist() if re.search(r"(?i)(^|/)workbook\d*\.(xml|bin)$", name))
    is_binary, targets = book.endswith(".bin"), _targets(archive, book)
    links = {link: part for link, _, part in targets}
    parts = {sheet: links.get(link, "") for sheet, link in _sheet_links(archive.read(book), is_binary=is_binary)}
    styles = next((part for _, kind, part in targets if kind == "styles"), "")

    def percent_cells(sheet: str) -> Iterator[Cell]:
        if styles and (wanted := (_binary_percent_styles if is_binary else _xml_percent_styles)(archive.read(styles))):
            cells = (_binary_cells if is_binary else _xml_cells)(archive, parts[sheet])
            yield from ((row, column) for row, column, style in cells if style in wanted)

    return Survey(lambda sheet: (_binary_extent if is_binary else _xml_extent)(archive, parts[sheet]), percent_cells)
