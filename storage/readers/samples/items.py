"""Which columns hold a scenario's value, and with which sign. The value is own funds: more is better."""

import re
from collections.abc import Collection, Mapping

from scrflow.storage.readers.tables import Table, folded
from scrflow.storage.readers.tables.columns import same_cells, with_name
from scrflow.storage.readers.tables.problems import quoted, toml_key
from scrflow.storage.readers.tables.wording import alike, words
from scrflow.tasks.errors import InputError
from scrflow.tasks.outside.layout import AnswerLayout

# Short words count only whole: "label" holds no BEL.
_LIABILITY_WORD = re.compile(
    r"\b(pv|npv|mv|fv|total|gross|net|stoch|sii)?"
    r"(bels?|be|bol|tps?|tvf?ogs?|fdbs?|rm|lic|lrc|liab|liabs|pvfb|pvfc|mvl|fvl|res|prov|costs?|debts?|outgo|"
    r"loss(es)?|zub|zueb|drst|rfb|pm|pt|tv|couts?|pertes?|dettes?|costo|costi|oneri|debiti|lasten)\b"
)
_LIABILITY_STEM = re.compile(
    r"bestestim|liabilit|reserv|provision|riskmargin|claim|benefit|expense|payout|outflow|obligation|guarantee|"
    r"deficit|shortfall|"
    r"ru(e)?ckstellung|verbindlichkeit|verpflichtung|deckungskapital|scha(e)?tzwert|erwartungswertr|risikomarge|"
    r"passiv|leistung|scha(e)?den|verlust|kosten|aufwand|aufwendung|garanti|"
    r"passif|meilleureestim|engagement|sinistr|prestation|margederisque|"
    r"riserv|migliorestima|migliorstima|perdit|prestazion|garanzi|"
    r"voorziening|verplichting|besteschatting|verlies|verliezen|uitkering|"
    r"pasivo|mejorestim|siniestr|perdida"
)
_SIMULATION = re.compile(r"(sim(ulation)?|path|trial|iteration)(s|id|no|nr|number)?")
_NET = re.compile(
    r"\b(assets?|aktiva|actifs?|own funds|pvfp|nav|surplus) (less|minus|over|net of|after|abzuglich|moins|nach)\b|"
    r"\b(profits?|gains?|gewinn|winst) (and |or |und |et |en )?(loss(es)?|verlust|pertes?|verlies)\b"
)


def names_a_liability(heading: str) -> bool:
    """Whether more of it is worse. "Assets less liabilities" and "profit and loss" are not so."""
    text = re.sub(r"\d+", " ", words(heading))
    if _NET.search(text):
        return False
    return any(map(_LIABILITY_WORD.search, (text, folded(heading)))) or bool(_LIABILITY_STEM.search(folded(heading)))


def items_line(liability: str) -> str:
    return f"items = {{ {toml_key(liability)} = -1 }}"


def check_layout(layout: AnswerLayout, drivers: Collection[str]) -> None:
    items, taken = layout.items or {}, [*drivers, "id", "paths", "seed", *layout.weights]
    for key, heading in layout.label_columns.items():
        if any(alike(heading, name) for name in taken):
            raise InputError(
                f"model.{key}: the column {quoted(heading)} has another purpose already. Name a column of its own, "
                "and one that is no driver and no item."
            )
        taken.append(heading)
    if layout.by and _SIMULATION.fullmatch(folded(layout.by)):
        raise InputError(
            f"model.by: the column {quoted(layout.by)} seems to number simulations, which would be summed. Name it in "
            "model.simulation. If it holds funds, give it another heading."
        )
    for item, weight in items.items():
        if weight == 0 or not item.strip():
            raise InputError(
                f"model.items: {quoted(item)} has a weight of {weight:g}. Give each column's heading a weight other "
                "than 0: 1 for an asset, and -1 for a liability."
            )
        if any(alike(item, name) for name in (*drivers, "id", "paths", "seed")):
            raise InputError(
                f"model.items: {quoted(item)} is the name of a driver, or of a column that says which scenario a row "
                "is. An item is a result of the valuation. Rename one of them."
            )


def refuse_liability(table: Table, column: int) -> None:
    """For a column that is about to be read as own funds, in a job without `items`."""
    if names_a_liability(name := table.names[column]):
        raise InputError(
            f"{table.name}: column {quoted(name)} seems to hold a liability or a loss. Values are read as own funds, "
            "so the SCR would come from the scenarios in which it falls. Give its sign in [model], with no "
            f"value_column:\n  {items_line(name)}\n"
            f"Any model.value0 then has that sign too. If more of {quoted(name)} is better, write 1 for -1."
        )


def column_named(table: Table, item: str, key: str = "items") -> int:
    """By name only: an item "A" or "TP" is not the column with those letters."""
    found = with_name(table, item)
    if not found:
        raise InputError(f"{table.name} has no column {quoted(item)}, which model.{key} names. {table.choices()}")
    found += [i for i, own in enumerate(table.headings) if own == f"{table.headings[found[0]]}.1"]  # as pandas and R do
    if not same_cells(table, found):
        raise InputError(f"{table.name}: several columns are {quoted(item)}, which model.{key} names. Rename one.")
    return found[0]


def item_columns(table: Table, items: Mapping[str, float]) -> dict[int, float]:
    """Each item's column, and its weight in own funds."""
    weights: dict[int, float] = {}
    for item, weight in items.items():
        if (column := column_named(table, item)) in weights:
            raise InputError(f"{table.name}: model.items names column {quoted(table.names[column])} twice.")
        weights[column] = weight
    return weights
