"""Dotted keys as paths into a job's tables, and tables that take some of their keys from another job."""

import copy
import re
from collections.abc import Collection, Iterator
from typing import Any, TypeAlias

from scrflow.pipeline.schema.order import dotted

KeyPath: TypeAlias = tuple[str, ...]

ABSENT: Any = object()


def key_path(key: str) -> KeyPath:
    """As in TOML, a name with a dot in it is quoted."""
    return tuple(quoted or bare.strip() for quoted, bare in re.findall(r'"([^"]*)"|([^."]+)', key))


def is_within(key: str, paths: Collection[KeyPath]) -> bool:
    """Whether a key, written without quotation marks, is one of these or lies under one."""
    return any(f"{key}.".startswith(f"{'.'.join(path)}.") for path in paths)


def _entries(value: Any) -> dict[str, Any]:
    """A table's keys, or a list's places, by their text."""
    places = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    return {str(place): place for place in places}


def value_at(value: Any, path: KeyPath) -> Any:
    """ABSENT if there is none."""
    for name in path:
        if name not in (entries := _entries(value)):
            return ABSENT
        value = value[entries[name]]
    return value


def all_keys(value: Any, key: str = "") -> Iterator[str]:
    for name, item in value.items() if isinstance(value, dict) else ():
        yield dotted(key, str(name))
        yield from all_keys(item, dotted(key, str(name)))


def _with_entry(own: dict[Any, Any], other: dict[Any, Any], name: Any, value: Any) -> dict[Any, Any]:
    """A new entry goes where the other table has it, since the order of drivers gives them their random numbers."""
    names = list(other)
    following = next((later for later in names[names.index(name) + 1 :] if later in own), None)
    items, table = list(own.items()), copy.copy(own)
    items.insert(len(items) if following is None else list(own).index(following), (name, value))
    table.clear()
    for key, item in items:
        table[key] = item
    return table


def with_value_of(own: Any, other: Any, path: KeyPath) -> Any:
    """A copy of `own` with what `other` has at the path, or without that key if `other` lacks it.

    Where the two are not alike above the path, as with lists of two lengths, this raises ValueError.
    """
    if not path:
        return other
    name, rest = path[0], path[1:]
    mine, theirs = _entries(own), _entries(other)
    if name in mine and name in theirs:
        table = copy.copy(own)
        table[mine[name]] = with_value_of(own[mine[name]], other[theirs[name]], rest)
        return table
    if not (isinstance(own, dict) and isinstance(other, dict)):
        raise ValueError(name)
    if name in theirs:
        value = with_value_of({}, other[theirs[name]], rest)
        return _with_entry(own, other, theirs[name], value)
    table = copy.copy(own)
    if name in mine and rest:
        table[mine[name]] = with_value_of(own[mine[name]], {}, rest)
    elif name in mine:
        del table[mine[name]]
    return table
