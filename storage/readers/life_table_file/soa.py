"""Reads the Society of Actuaries' two formats, XTbML and CSV, each of which may describe several tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from scrflow.storage.readers.life_table_file.options import MortalityFile
from scrflow.storage.readers.tables import CellGrid, Table
from scrflow.storage.readers.tables.delimited import decode_text
from scrflow.storage.readers.tables.grid import TEXT
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.wording import folded, words
from scrflow.storage.readers.text import decode, without_controls
from scrflow.tasks.errors import InputError

_MORTALITY = re.compile(r"mortal|life table|\bcso\b|\bcet\b|group life")
_OTHER_NAME = re.compile(r"^scale\b|\b(factors|remarriage|lapse|improvement scale|projection scale)\b")
_MOST_LISTED = 40
_COMMENT = re.compile(r"<!--.*?-->", re.DOTALL)
_RATE = re.compile(r"<(?:\w+:)?Y[\s>/]")


@dataclass(frozen=True)
class _Axis:
    name: str
    first: str
    last: str


@dataclass(frozen=True)
class _Description:
    text: str
    axes: Sequence[_Axis]
    scaling: str

    def is_usable(self, *, is_alone: bool) -> bool:
        """By age, and perhaps by year. An ultimate table may name one duration: the first after the select ones."""
        names = [axis.name.lower() for axis in self.axes]
        others = [axis for axis, name in zip(self.axes, names, strict=True) if "age" not in name]
        if not others or len(others) != len(names) - 1 or len(others) > 1:
            return not others and len(names) <= 1
        (other,) = others
        is_ultimate = other.first == other.last != "" and (is_alone or other.first not in ("0", "1"))
        return is_ultimate or (other.name.lower() == "year" and len(other.first) == 4)


def _check_content(name: str, content: str, title: str, options: MortalityFile) -> None:
    """The service also holds lapses, claims and factors, and files some of them under mortality."""
    if options.holds is not None:
        return
    if content and not _MORTALITY.search(words(content)):
        raise InputError(f"{name} holds {quoted(content)}, not probabilities of death. Use a mortality table.")
    if _OTHER_NAME.search(re.sub(r"\b(with|without|using|incl\w*) .*", "", words(title))):
        raise InputError(
            f"{name} holds {quoted(title)}, which by its name are not probabilities of death. Use a mortality table. "
            'If they are all the same, set `holds` to "qx".'
        )


def _rates_heading(content: str) -> str:
    """A "Life Table" may hold survivors."""
    return "values" if folded(content) == "lifetable" else "qx"


def _choose(name: str, tables: Sequence[_Description], options: MortalityFile) -> int:
    """The position of the table to read."""
    if not tables:
        raise InputError(f"{name} holds no table.")
    usable = [i for i, table in enumerate(tables) if table.is_usable(is_alone=len(tables) == 1)]
    advice = "Use a table by age alone, or save one column of rates, with the ages attained, as CSV."
    if usable:
        advice = "Set `table` to" + "".join(f"\n  {i + 1} for {quoted(tables[i].text)}" for i in usable[:_MOST_LISTED])
    if (options.table is None and len(tables) > 1) or (options.table or 1) > len(tables):
        raise InputError(f"{name} holds {len(tables)} table(s). {advice}")
    chosen = (options.table or 1) - 1
    if chosen not in usable:
        axes = quoted(" and ".join(axis.name for axis in tables[chosen].axes)).strip('"')
        raise InputError(f"{name}: the rates are by {axes}, and only rates by attained age can be used. {advice}")
    if tables[chosen].scaling.strip("0.") and options.unit is None:
        scaling = quoted(tables[chosen].scaling)
        raise InputError(f"{name} has the ScalingFactor {scaling}. Set `unit` to say what the rates are in.")
    return chosen


def is_soa_csv(grid: CellGrid) -> bool:
    return bool((grid.cells[:200, 0] == "Row\\Column").any())


def _property(grid: CellGrid, label: str) -> list[str]:
    for cells in grid.cells.tolist():
        if folded(cells[0].rpartition("->")[2]) == folded(label):
            return [cell for cell in cells[1:] if cell] or [""]
    return [""]


def _describe_lines(lines: CellGrid, columns: list[str]) -> _Description:
    names = [name for name in _property(lines, "id") if name] or ["Age"]
    if len(names) == 1 and len(columns) > 1:
        names.append("Duration")
    axes = [_Axis(names[0], "", ""), *(_Axis(name, columns[0], columns[-1]) for name in names[1:])]
    return _Description(_property(lines, "Table Description")[0], axes, _property(lines, "Scaling Factor")[0])


def read_soa_csv(grid: CellGrid, options: MortalityFile) -> tuple[Table, str]:
    """The chosen table, and the file's own name for it. Lines of properties come before each table."""
    labels = grid.cells[:, 0]
    headers = np.flatnonzero(labels == "Row\\Column").tolist()
    breaks = [*np.flatnonzero(np.strings.startswith(labels, "Table #") | (labels == "Row\\Column")), len(labels)]
    starts = [max((row for row in breaks if row < header), default=0) for header in headers]
    columns = [[cell for cell in grid.cells[header, 1:].tolist() if cell.isdecimal()] or [""] for header in headers]
    tables = [
        _describe_lines(grid.take(slice(*rows)), named) for *rows, named in zip(starts, headers, columns, strict=True)
    ]
    preamble = grid.take(slice(headers[0]))
    content, title = _property(preamble, "Content Type")[0], _property(preamble, "Table Name")[0]
    _check_content(grid.name, content, title, options)
    chosen = _choose(grid.name, tables, options)
    body = grid.take(slice(headers[chosen] + 1, min(row for row in breaks if row > headers[chosen])))
    if not len(body.rows):
        raise InputError(f"{grid.name} holds no rates.")
    rates = columns[chosen] if len(columns[chosen]) > 1 else [_rates_heading(content)]
    headings = ("age", *rates, *[""] * grid.cells.shape[1])[: grid.cells.shape[1]]
    return Table(headings, body, grid.take(slice(0))), title


def is_xtbml(data: bytes) -> bool:
    head = decode(data[:8192]).lstrip()
    return head.startswith("<") and bool(re.search(r"<(\w+:)?XTbML", head))


def _text(element: ElementTree.Element, tag: str) -> str:
    return " ".join((element.findtext(f".//{{*}}{tag}") or "").split())


def _parse(name: str, text: str) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise InputError(f"{name} declares XML entities, which XTbML does not use. Remove them.")
    try:
        return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", lambda found: "\n" * found[0].count("\n"), text))
    except ElementTree.ParseError as error:
        raise InputError(f"{name} is not well-formed XML: {error}. Export it again.") from None


def _describe_element(table: ElementTree.Element) -> _Description:
    axes = [
        _Axis(axis.get("id") or _text(axis, "AxisName"), _text(axis, "MinScaleValue"), _text(axis, "MaxScaleValue"))
        for axis in table.findall(".//{*}AxisDef")
    ]
    return _Description(_text(table, "TableDescription"), axes, _text(table, "ScalingFactor"))


def _cells(table: ElementTree.Element, axes: Sequence[_Axis]) -> tuple[list[str], list[list[str]]]:
    """The headings of the axes, and a row for each rate. With two axes, the first groups the rates."""
    groups = [group for group in table.iterfind(".//{*}Axis") if group.get("t") is not None]
    rates = [[rate.get("t", ""), rate.text or ""] for rate in table.iterfind(".//{*}Y")]
    outer = [group.get("t", "") for group in groups for _ in group.iterfind(".//{*}Y")]
    if len(axes) != 2 or len(outer) != len(rates):
        return ["age"], rates
    headings = ["age" if "age" in axis.name.lower() else axis.name for axis in axes]
    rows = [[group, *rate] for group, rate in zip(outer, rates, strict=True)]
    if "year" in map(str.lower, headings):
        return headings, rows
    return ["age"], [[row[headings.index("age")], row[2]] for row in rows]


def read_xtbml(name: str, data: bytes, options: MortalityFile) -> tuple[Table, str]:
    """Ages, rates and perhaps years, with the file's lines as rows; and the table's own name."""
    text = decode_text(name, data, options.encoding)[0]
    text = _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text) if "-->" in text else text
    root = _parse(name, text)
    content, title, tables = _text(root, "ContentType"), _text(root, "TableName"), root.findall("{*}Table")
    _check_content(name, content, title, options)
    descriptions = [_describe_element(table) for table in tables]
    chosen = _choose(name, descriptions, options)
    headings, rows = _cells(tables[chosen], descriptions[chosen].axes)
    if not rows:
        raise InputError(f"{name} holds no rates.")
    first = root.findall(".//{*}Y").index(tables[chosen].findall(".//{*}Y")[0])
    breaks = np.array([found.start() for found in re.finditer("\n", text)], dtype=np.int64)
    lines = breaks.searchsorted([found.start() for found in _RATE.finditer(text)]) + 1
    cells = np.array([[without_controls(cell.strip()) for cell in row] for row in rows], dtype=TEXT)
    body = CellGrid(name, cells, lines[first:][: len(rows)], decimal=".")
    return Table((*headings, _rates_heading(content)), body, body.take(slice(0))), title
