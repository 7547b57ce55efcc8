"""Reads XTbML, the Society of Actuaries' format for rate tables, into a table of ages and rates."""

import re
from xml.etree import ElementTree

import numpy as np

from scrflow.storage.tables import Grid, Table
from scrflow.storage.tables.delimited import decode_text
from scrflow.storage.tables.grid import TEXT
from scrflow.storage.tables.problems import quoted
from scrflow.storage.text import decode
from scrflow.tasks.errors import InputError

_COMMENT = re.compile(r"<!--.*?-->", re.DOTALL)
_OTHER_RATES = re.compile("scale|termination|claim|disability|selection factors", re.IGNORECASE)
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


def _choose(name: str, tables: list[ElementTree.Element], number: int | None) -> ElementTree.Element:
    if not tables:
        raise InputError(f"{name} holds no <Table>.")
    if (number is None and len(tables) > 1) or (number or 1) > len(tables):
        choices = "; ".join(f"{i} for {quoted(_text(t, 'TableDescription'))}" for i, t in enumerate(tables[:40], 1))
        raise InputError(f"{name}: set `table` to {choices}.")
    return tables[(number or 1) - 1]


def read_xtbml(name: str, data: bytes, number: int | None, *, unit_given: bool) -> tuple[Table, str]:
    """Columns `age` and `qx`, with the file's lines as rows; and the table's own name. `number` counts from 1."""
    text = decode_text(name, data, None)[0]
    text = _COMMENT.sub(lambda found: "\n" * found[0].count("\n"), text) if "-->" in text else text
    root = _parse(name, text)
    table = _choose(name, root.findall("{*}Table"), number)
    axes = [axis.get("id") or _text(axis, "AxisName") for axis in table.findall(".//{*}AxisDef")]
    if len(axes) > 1 or (axes and "age" not in axes[0].lower()):
        raise InputError(
            f"{name}: the rates are by {' and '.join(axes)}, and only rates by age alone can be used. "
            "Choose an ultimate table with `table`, or save one column of rates as CSV."
        )
    content = _text(root, "ContentType")
    if _OTHER_RATES.search(content) and "mortality" not in content.lower():
        raise InputError(f"{name} holds {quoted(content)}, not probabilities of death. Use a mortality table.")
    if (scaling := _text(table, "ScalingFactor")).strip("0.") and not unit_given:
        raise InputError(f"{name} has the ScalingFactor {quoted(scaling)}. Set `unit` to say what the rates are in.")
    rates, every = table.findall(".//{*}Y"), root.findall(".//{*}Y")
    if not rates:
        raise InputError(f"{name} holds no rates.")
    breaks = np.array([found.start() for found in re.finditer("\n", text)], dtype=np.int64)
    lines = breaks.searchsorted([found.start() for found in _RATE.finditer(text)]) + 1
    cells = np.array([[rate.get("t", "").strip(), (rate.text or "").strip()] for rate in rates], dtype=TEXT)
    body = Grid(name, cells, lines[every.index(rates[0]) :][: len(rates)], decimal=".")
    return Table(("age", "qx"), body, body.take(slice(0))), _text(root, "TableName")
