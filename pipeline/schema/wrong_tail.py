"""A store of format 1 or 2 took any column of values for own funds, even one that its job calls a liability."""

from scrflow.storage.readers.samples.items import items_line, names_a_liability
from scrflow.tasks.stored import Document


def wrong_tail(model: Document) -> str | None:
    """What the reader of a store must know, if its [model] table took a liability for own funds."""
    fitting = model.get("fitting")
    column = fitting.get("value_column") if isinstance(fitting, dict) else None
    if not isinstance(column, str) or model.get("items") or not names_a_liability(column):
        return None
    return (
        f'This store took the column "{column}" for own funds. If it is a liability, its SCR is that of the wrong '
        f"tail, in which the liability falls. Do not rely on it: run the job into a new store, with "
        f"{items_line(column)} in place of value_column."
    )
