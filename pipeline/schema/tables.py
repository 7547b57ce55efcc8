"""Checks a table of a job against its schema, and words the mistakes for the job's author."""

import difflib
from collections.abc import Collection
from typing import Annotated, Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ValidationError
from pydantic_core import ErrorDetails

from scrflow.storage.store.hidden import hide
from scrflow.tasks.errors import InputError

Schema = TypeVar("Schema", bound=BaseModel)


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Count = Annotated[int, BeforeValidator(_whole)]
"""A whole number, which may be written as 1e6."""

OR_ONE = BeforeValidator(lambda value: value if isinstance(value, list) else [value])
"""Marks a list that may be written as its only item."""


def suggest(found: object, known: Collection[str], noun: str = "keys") -> str:
    nearest = difflib.get_close_matches(str(found)[:100].strip().lower(), known, n=1)
    return (f'Did you mean "{nearest[0]}"? ' if nearest else "") + f"Known {noun}: {', '.join(known) or 'none'}."


def shown(value: object) -> str:
    """As the job file would write it."""
    if isinstance(value, bool):
        return str(value).lower()
    text = f'"{value}"' if isinstance(value, str) and value.isprintable() else " ".join(repr(value).split())
    return text if len(text) <= 80 else f"{text[:77]}..."


def known_keys(schema: type[BaseModel]) -> list[str]:
    return [name for name, field in schema.model_fields.items() if not field.exclude]


def _keys_at(kind: Any, path: tuple[int | str, ...]) -> list[str]:
    """Of the table that a path of keys and indices leads to."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        if not path:
            return known_keys(kind)
        field = kind.model_fields.get(str(path[0]))
        return _keys_at(field.annotation if field else kind, path[1:])
    inside = path[1:] if get_origin(kind) in (dict, list, tuple) else path
    return next(filter(None, (_keys_at(part, inside) for part in get_args(kind))), [])


def _explain(schema: type[BaseModel], table: str, mistake: ErrorDetails, also_known: Collection[str]) -> str:
    key = ".".join(map(str, (table, *mistake["loc"]))).lstrip(".")
    kind, found = mistake["type"], hide(key, mistake["input"])
    field = schema.model_fields.get(str(mistake["loc"][0])) if mistake["loc"] else None
    meaning = f" ({field.description.rstrip('.')}.)" if field and field.description else ""
    if kind == "extra_forbidden":
        known = _keys_at(schema, mistake["loc"][:-1]) if len(mistake["loc"]) > 1 else [*known_keys(schema), *also_known]
        return f"{key}: unknown key. {suggest(mistake['loc'][-1], known)}"
    if kind == "missing":
        return f"{key}: missing. Add it to [{table}].{meaning}"
    problem = mistake["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if not mistake["loc"]:
        return problem if problem.startswith(f"{table}.") else f"[{table}]: {problem}"
    problem = problem.replace("expected greater than or equal to", "expected at least")
    problem = problem.replace("expected less than or equal to", "expected at most").replace("'", '"')
    problem = problem.replace("a valid integer", "a whole number").replace("a valid dictionary", "a table")
    advice = ""
    if kind in ("int_type", "float_type") and isinstance(found, str):
        advice = " Write a number with a decimal point, and with no quotation marks, commas or % sign."
    elif kind.startswith("less_than") and isinstance(found, int | float):
        bound = next(iter(mistake.get("ctx", {}).values()), 0)
        if bound <= 2 and found / 100 < bound:
            advice = f" For {found:g}%, write {found / 100:g}."
    return f"{key}: {problem.replace('a valid ', 'a ')}, found {shown(found)}.{advice}{'' if advice else meaning}"


def check(schema: type[Schema], table: str, values: object, also_known: Collection[str] = ()) -> Schema:
    """All of a table's mistakes are reported together."""
    if not isinstance(values, dict):
        raise InputError(
            f"{table}: expected a table, which starts with the line [{table}]; found {shown(hide(table, values))}."
        )
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        raise InputError("\n".join(_explain(schema, table, m, also_known) for m in error.errors()[:20])) from None
