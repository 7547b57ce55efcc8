"""Reads a job file and `--set` arguments into plain tables."""

import copy
import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from scrflow.storage.readers.text import UNDECODED, decode, read_bytes
from scrflow.storage.store.hidden import HIDDEN, SECRET_KEY, hide
from scrflow.tasks.errors import InputError

_LIMIT_BYTES = 4 * 2**20

_HINTS = {
    r"[\u2018\u2019\u201c\u201d\u201e]": 'Use plain quotation marks (").',
    r"[\u00a0\u2007\u202f\u200b\ufeff]": "The line holds an invisible or non-breaking space: type it again.",
    r'"[^"]*\\': "Write a path with / or between single quotation marks.",
    r"=\s*-?[\d.]+[, ']\d": "Write numbers as 10000 or 10_000, and decimals as 0.995.",
    r"=\s*[\d.]+\s*%": "Write 20% as 0.2.",
    r"=\s*-?\.\d": "Write a zero before the decimal point.",
    r"=\s*[A-Za-z]": 'Put text between quotation marks, as in name = "nested". Write true and false in lower case.',
}


def _may_be_secret(lines: list[str]) -> bool:
    """Whether the last of these lines belongs to a key whose value is never shown."""
    starts = [number for number, line in enumerate(lines) if SECRET_KEY.search(line)]
    if not starts or starts[-1] == len(lines) - 1:
        return bool(starts)
    try:
        tomllib.loads("\n".join([*lines[starts[-1] : -1], ""]))
    except (ValueError, RecursionError):  # its value has not ended
        return True
    return not re.match(r"\s*(\[|[\w.]+\s+=)", lines[-1])  # or it has ended too soon


def _syntax_error(path: Path, text: str, error: Exception) -> InputError:
    lines = text.split("\n")
    place = re.search(r"line (\d+)", str(error))
    lines = lines[: int(place[1])] if place else lines
    line = lines[-1]
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line[:500])), "")
    is_shown = line.strip() and line.strip().isprintable() and not _may_be_secret(lines)
    quoted = f"\n    {line.strip()[:200]}" if is_shown else ""
    return InputError(f"{path} is not valid TOML: {error}.{quoted}\n{hint}".rstrip())


def read_tables(path: Path) -> dict[str, Any]:
    if (path / "zarr.json").is_file():
        raise InputError(f"{path} is a store, not a job file. `scrflow resume {path}` continues its run.")
    text = decode(read_bytes(path, "job file", _LIMIT_BYTES))
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path, text, error) from None
    # A legacy code page does no harm in a comment. In a value, which one it is would be a guess.
    if UNDECODED in text and UNDECODED in json.dumps(tables, default=str, ensure_ascii=False):
        lines = enumerate(text.split("\n"), start=1)
        number = next(n for n, line in lines if UNDECODED in line and not line.lstrip().startswith("#"))
        raise InputError(f"{path}, line {number}: a character is not in UTF-8 or UTF-16. Save the file as UTF-8.")
    return tables


def parse_value(text: str) -> Any:
    """As TOML if it can be, and otherwise as text, since shells eat quotation marks."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text.strip()
    return value


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    changes = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting}: expected KEY=VALUE, such as method.outer=1000.")
        changes[key.strip()] = parse_value(text)
    return changes


def shown_argument(argument: str) -> str:
    """An argument of scrflow's own command line, without any secret that it sets."""
    if found := re.fullmatch(r"(--set=)?([\w.]+)\s*=(.*)", argument, re.DOTALL):
        value = parse_value(found[3])
        return argument if hide(found[2], value) == value else f"{found[1] or ''}{found[2]}={HIDDEN}"
    return argument


def _is_built_in(tables: Mapping[str, Any], key: str) -> bool:
    return key.startswith("model.") and isinstance(tables.get("model"), dict) and "name" in tables["model"]


def _key_in(table: dict[Any, Any], text: str) -> Any:
    """A model's table may have other keys than text, such as terms in years."""
    if text not in table and table and all(type(key) is int for key in table) and re.fullmatch(r"-?\d+", text):
        return int(text)
    return text if text in table else next((key for key in table if str(key) == text), text)


def with_changes(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`changes` has dotted keys. A value of None removes its key."""
    changed = copy.deepcopy(dict(tables))
    for key, value in changes.items():
        *parents, last = key.split(".")
        table = changed
        for parent in parents:
            parent = _key_in(table, parent)
            if isinstance(table.get(parent), str) and parent != "name" and _is_built_in(changed, key):
                table[parent] = {"file": table[parent]}  # a path alone, which now gets an option
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise InputError(f"{key}: cannot be set, because {parent} is not a table.")
        if value is None:
            table.pop(_key_in(table, last), None)
        else:
            table[_key_in(table, last)] = value
    return changed


def job_path(folder: Path, file: str) -> Path:
    """Where a file is that a job in this folder names, perhaps as on Windows."""
    return folder / Path(file.replace("\\", "/")).expanduser()


def store_location(folder: Path, store: str) -> str:
    """Where `output.store` is, for a job whose paths are relative to this folder."""
    return store if "://" in store else str(folder / Path(store).expanduser())
