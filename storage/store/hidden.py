"""The keys of a job that may hold a password or a licence key, and what stands for them in a store or a message."""

import functools
import hashlib
import json
import math
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

COMMAND = "model.command"
HIDDEN = "<hidden>"
ROUNDS = 2**14
"""Of `slow_digest`: 16 MB and about a twentieth of a second for each guess."""

_LABEL = re.compile(r"<hidden( [0-9a-f]+)?>")
PLACES = re.compile(r"\{request\}|\{scenarios\}|\{results\}")
"""What stands for the path of a request's file in model.command."""
_LOGIN = re.compile(r"(^|://)(?:(?!://).)*@")
_LEAST_ROUNDS = 2**7
_TAG_DIGITS = 6
_SHORTEST, _SHORTEST_WITHIN_A_WORD = 4, 8  # of a secret that is looked for in a text
_SECRET_PARTS = re.compile(
    r"""(?=
        ^[\w-]+=(.+) | =\s*"([^"]+)" | =\s*'([^']+)' | =([^\s"',;&]+)  # a value that is given a name
        | (?:^|\s)--?\w[\w-]*\s+["']?([^\s"'-][^\s"']*)  # the word after an option
        | (?:^|\s)-\w([^\s"'=]{6,})  # or joined to it
        | :\s*([^\s"'/\\:@]+)(?:[@"']|$)  # a password after a user's name
        | (?<![\w+-])(?=[\w+-]*(?:\d|.[A-Z]))(\w[\w+-]{5,})  # a word that no language has
    )""",
    re.VERBOSE,
)


def is_plain_argument(argument: str) -> bool:
    """A place for a path, or an option of one letter."""
    return re.fullmatch(rf"{PLACES.pattern}|-[A-Za-z]", argument) is not None


def _command(parts: list[str], label: str) -> list[str]:
    """The program's name stays, unless it looks like a whole command line."""
    return [
        part
        if is_plain_argument(part) or (place == 0 and not re.search(r"[\s=]", part))
        else label + "".join(PLACES.findall(part))
        for place, part in enumerate(parts)
    ]


def _lines(lines: list[str], label: str) -> list[str]:
    return [label] * len(lines)


def _directives(lines: list[str], label: str) -> list[str]:
    return [f"--export={label}" if re.search(r"--export[= ].*=", line) else line for line in lines]


def _address(parts: list[str], label: str) -> list[str]:
    return [
        _LOGIN.sub(rf"\g<1>{label}@", part) if "://" in part or ":" in part.rpartition("@")[0] else part
        for part in parts
    ]


_HIDERS: dict[str, Callable[[list[str], str], list[str]]] = {
    COMMAND: _command,
    "cluster.setup": _lines,
    "cluster.directives": _directives,
    "cluster.driver_directives": _directives,
    "cluster.address": _address,
    "output.store": _address,
}
SECRET_KEY = re.compile(rf"\b({'|'.join(key.partition('.')[2] for key in _HIDERS)})\b[\"'\s]*[=:\[\"']")
"""Finds one of them in a line of a job file."""


def hide(key: str, value: Any, label: str = HIDDEN) -> Any:
    """The value of a dotted key, or of a whole table, as it may be shown. It need not be valid."""
    if key in ("model", "cluster", "output"):
        if isinstance(value, Mapping):
            is_own = "factory" in value  # its parameters are not ours to interpret
            return value if is_own else {name: hide(f"{key}.{name}", item, label) for name, item in value.items()}
        return [hide(key, item, label) for item in value] if isinstance(value, list) else value
    if re.sub(r"\.\d+$", "", key) in _HIDERS.keys() - {key}:  # an item of one
        return label
    if (hider := _HIDERS.get(key)) is None or value is None or is_hidden(value):
        return value
    if isinstance(value, list | tuple):
        return hider([str(part) for part in value], label)
    return hider([value], label)[0] if isinstance(value, str) and hider is not _command else label


def is_hidden(value: Any) -> bool:
    return _LABEL.search(str(value)) is not None


def _values(tables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key in _HIDERS:
        name, _, last = key.partition(".")
        if isinstance(table := tables.get(name), Mapping) and "factory" not in table and last in table:
            yield key, table[last]


def in_clear(tables: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted key, the values of a job that have something to hide."""
    return {key: value for key, value in _values(tables) if hide(key, value) != value}


def hidden_keys(tables: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted key, the values of a job that are hidden."""
    return {key: value for key, value in _values(tables) if is_hidden(value)}


@functools.lru_cache(maxsize=64)
def slow_digest(text: str, salt: str, rounds: int = ROUNDS) -> str:
    cost = 2 ** int(math.log2(min(max(rounds, _LEAST_ROUNDS), ROUNDS)))  # scrypt takes only a power of two
    return hashlib.scrypt(text.encode(), salt=salt.encode(), n=cost, r=8, p=1, dklen=32).hex()


def stand_in(key: str, value: Any) -> Any:
    """As a store holds it. The few digits in its label are the same in every store, so that two can be compared."""
    if (shown := hide(key, value)) == value:
        return value
    tag = slow_digest(json.dumps(value), json.dumps([key, shown]))[:_TAG_DIGITS]
    return hide(key, value, f"<hidden {tag}>")


def with_stand_ins(tables: Mapping[str, Any]) -> dict[str, Any]:
    """A job's tables as a store holds them."""
    stored = dict(tables)
    for key, value in in_clear(tables).items():
        name, _, last = key.partition(".")
        stored[name] = stored[name] | {last: stand_in(key, value)}
    return stored


def recipe_with_stand_ins(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """Of the document from which a store builds its model."""
    if recipe.get("kind") != "built-in":
        return dict(recipe)
    return {**recipe, "parameters": with_stand_ins({"model": recipe["parameters"]})["model"]}


def new_mark(value: Any) -> str:
    """A salt and a digest, by which the value is known again."""
    salt = secrets.token_hex(16)
    return f"{salt}:{slow_digest(json.dumps(value), salt)}"


def has_mark(value: Any, mark: str) -> bool:
    salt, _, found = mark.partition(":")
    return slow_digest(json.dumps(value), salt) == found


def marks_of(tables: Mapping[str, Any], known: Mapping[str, str]) -> dict[str, str]:
    """For each key of a job that has something to hide. A `known` mark stays if its value is the same, or hidden."""
    marks = {key: known[key] for key in hidden_keys(tables) if key in known}
    for key, value in in_clear(tables).items():
        marks[key] = known[key] if key in known and has_mark(value, known[key]) else new_mark(value)
    return marks


def secret_words(tables: Mapping[str, Any]) -> set[str]:
    """What to look for in the output of a program or a shell: each hidden text, and its parts that may stand alone."""
    words = set()
    for key, value in in_clear(tables).items():
        texts = value if isinstance(value, list) else [value]
        for text, shown in zip(texts, hide(key, texts), strict=True):
            for piece in PLACES.split(text) if text != shown else ():
                words |= {piece.strip(), *(part for found in _SECRET_PARTS.findall(piece) for part in found)}
    return {word for word in words if len(word) >= _SHORTEST}


def scrubbed(text: str, words: Iterable[str]) -> str:
    for word in sorted(words, key=lambda word: (-len(word), word)):
        alone = rf"(?<![A-Za-z0-9])(?<!\d[.-]){re.escape(word)}(?![A-Za-z0-9]|\.\d)"  # nor part of a number or an id
        text = text.replace(word, HIDDEN) if len(word) >= _SHORTEST_WITHIN_A_WORD else re.sub(alone, HIDDEN, text)
    return text
