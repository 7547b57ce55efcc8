"""Rewrites the tables of keys in these pages from the schema: python docs/key_tables.py

A table follows a line `<!-- keys: module:Class -->`, or `<!-- own keys: ... -->` to leave out its first base's.
"""

import json
import operator
import pkgutil
import re
import typing
from pathlib import Path

from scrflow.tasks.keys import Keys

_TABLE = re.compile(r"(<!-- (own )?keys: (\S+) -->\n)(?:\|.*\n)*")
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return [f"`{choice}`" for choice in typing.get_args(annotation)]
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def _row(name, field):
    default = "required" if field.is_required() else field.get_default(call_default_factory=True)
    if default in (None, [], {}, ()):
        default = ""
    elif not field.is_required():
        default = f"`{json.dumps(default)}`"
    bounds = [
        f"{words} {operator.attrgetter(key)(rule):,g}"
        for rule in field.metadata
        for key, words in _BOUNDS.items()
        if hasattr(rule, key)
    ]
    return f"| `{name}` | {default} | {', '.join(_choices(field.annotation) or bounds)} | {field.description} |\n"


def _table(match):
    schema = pkgutil.resolve_name(match[3])
    first = next(base for base in schema.__mro__ if Keys in base.__bases__) if match[2] else None
    inherited = first.model_fields if first else {}
    fields = {k: field for k, field in schema.model_fields.items() if not field.exclude and k not in inherited}
    return (
        match[1]
        + "| key | default | values | meaning |\n|---|---|---|---|\n"
        + "".join(map(_row, fields, fields.values()))
    )


def refreshed(text):
    return _TABLE.sub(_table, text)


if __name__ == "__main__":
    for page in Path(__file__).parent.rglob("*.md"):
        page.write_text(refreshed(page.read_text("utf-8")), "utf-8")
