"""The tables of a job whose order is part of its meaning."""

from collections.abc import Iterator
from typing import Any

from scrflow.tasks.stored import Document

ORDER = "order of "
"""What the key of an order starts with."""

# A driver's place gives it its random numbers, its column in a request, and its row in a matrix without `order`.
# So does a fund's in a scenario file.
_ORDERED = {"external": ("risk_drivers", "economy.funds"), "group": ("risk_drivers", "units")}


def dotted(key: str, name: str) -> str:
    """As in TOML, a name with a dot in it is quoted, so that it is not taken for a table."""
    name = f'"{name}"' if "." in name else name
    return f"{key}.{name}" if key else name


def _tables(value: Any, key: str) -> Iterator[tuple[str, Document]]:
    if isinstance(value, dict):
        yield key, value
        for name, item in value.items():
            yield from _tables(item, dotted(key, name))
    elif isinstance(value, list):
        for place, item in enumerate(value):
            if isinstance(item, dict | list):
                yield from _tables(item, f"{key}.{place}")


def orders(model: Document) -> dict[str, list[str]]:
    """The names in each such table of [model], given as JSON. A user's model may go through any table in order."""
    if "factory" in model:
        tables = [table for name, value in model.items() for table in _tables(value, dotted("model", name))]
    else:
        keys = [f"model.{key}" for key in _ORDERED.get(model["name"], ())]
        tables = [(key, table) for key, table in _tables(model, "model") if key in keys]
    return {ORDER + key: list(table) for key, table in tables if len(table) > 1}


def is_reordered(before: list[str] | None, after: list[str] | None) -> bool:
    """Whether the names that both have stand in another order. One that is new or gone is a difference of its own."""
    common = set(before or ()) & set(after or ())
    return [name for name in before or () if name in common] != [name for name in after or () if name in common]


def from_first_difference(before: list[str], after: list[str]) -> tuple[str, str]:
    """Two orders as text. A long start that they share is left out."""
    same = next((place for place, (old, new) in enumerate(zip(before, after, strict=False)) if old != new), 0)
    first = same if same > 2 else 0

    def text(names: list[str]) -> str:
        return ", ".join(
            [*(["..."] if first else []), *names[first : first + 6], *(["..."] if names[first + 6 :] else [])]
        )

    return text(before), text(after)
