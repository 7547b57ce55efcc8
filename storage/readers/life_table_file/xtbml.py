"""Reads XTbML, the Society of Actuaries' format for rate tables, into a table of ages and rates."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np

from scrflow.storage.readers.life_table_file.options import MortalityFile
from scrflow.storage.readers.life_table_file.soa import Axis, Description, check_content, choose, rates_heading
from scrflow.storage.readers.tables import Grid, Table
from scrflow.storage.readers.tables.delimited import decode_text
from scrflow.storage.readers.tables.grid import TEXT
from scrflow.storage.readers.text import decode, without_controls
from scrflow.tasks.errors import InputError

_COMMENT = re.compile(r"<!--.*?-->", re.DOTALL)
_RATE = re.compile(r"<(?:\w+:)?Y[\s>/]")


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


def _describe(table: ElementTree.Element) -> Description:
    axes = [
        Axis(axis.get("id") or _text(axis, "AxisName"), _text(axis, "MinScaleValue"), _text(axis, "MaxScaleValue"))
        for axis in table.findall(".//{*}AxisDef")
    ]
    return Description(_text(table, "TableDescription"), axes, _text(table, "ScalingFactor"))


def _cells(table: ElementTree.Element, axes: Sequence[Axis]) -> tuple[list[str], list[list[str]]]:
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
    check_content(name, content, title, options)
    descriptions = [_describe(table) for table in tables]
    chosen = choose(name, descriptions, options)
    headings, rows = _cells(tables[chosen], descriptions[chosen].axes)
    if not rows:
        raise InputError(f"{name} holds no rates.")
    first = root.findall(".//{*}Y").index(tables[chosen].findall(".//{*}Y")[0])
    breaks = np.array([found.start() for found in re.finditer("\n", text)], dtype=np.int64)
    lines = breaks.searchsorted([found.start() for found in _RATE.finditer(text)]) + 1
    cells = np.array([[without_controls(cell.strip()) for cell in row] for row in rows], dtype=TEXT)
    body = Grid(name, cells, lines[first:][: len(rows)], decimal=".")
    return Table((*headings, rates_heading(content)), body, body.take(slice(0))), title
