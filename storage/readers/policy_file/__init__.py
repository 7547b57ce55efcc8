"""Reads a file of policies, under the user's own column names and codes."""

from collections.abc import Sequence

import numpy as np

from scrflow.storage.readers.policy_file.options import Column, PolicyFile
from scrflow.storage.readers.policy_file.source import DEFAULTS, NAMES, Source, check_in_force, locate, remedy
from scrflow.storage.readers.tables import Problems, folded, read_table
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.records import repeat_advice
from scrflow.storage.readers.tables.wording import MONTHS, YEARS, words
from scrflow.tasks.actuarial.life_table import LifeTable
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.models.portfolio.calibration import cut_short, limiting_age, outside_table, standard_tables
from scrflow.tasks.models.portfolio.policies import ANNUITY, OLDEST, SEXES, TERM, TYPES, UNIT_LINKED, Groups, Policies

__all__ = ["Column", "PolicyFile", "describe_policies", "read_policies"]

_LARGEST = 1e15


def _per_year(source: Source, name: str, usual: int, notes: list[str]) -> int:
    """1 for a column of years and 12 for one of months, where its heading says which."""
    heading = source.table.headings[source.positions[name]] if name in source.positions else ""
    in_months, in_years = (bool(unit.search(words(heading))) for unit in (MONTHS, YEARS))
    found = usual if in_months == in_years else 12 if in_months else 1
    if found != usual:
        notes.append(f"Column {quoted(heading)} was read as {'months' if in_months else 'years'}, as its heading says.")
    return found


def _ages(source: Source, elapsed: Floats) -> Floats:
    age = source.numbers("age", OLDEST) + elapsed
    rounding = source.options.round_ages
    if rounding is None:
        advice = 'Set `round_ages` to "down" or "nearest".'
        source.reject("age", np.abs(age - np.rint(age)) > 1e-9, "an age today in whole years", advice)
    return np.floor(age + (0.5 if rounding == "nearest" else 1e-9))


def _terms(source: Source, kind: Integers, elapsed: Floats, notes: list[str]) -> Floats:
    lifelong = np.zeros(len(kind), dtype=bool)
    if "term" in source.positions:
        lifelong = source.table.codes(source.positions["term"], Problems(), source.meanings("term"), ()) == 0
    elif folded(str(source.constants.get("term"))) in ("life", "wholelife"):
        lifelong[:] = True
    matures = (kind == UNIT_LINKED) | ((kind == TERM) & ~lifelong)
    if matures.any() and "term" not in source.positions and "term" not in source.constants:
        source.problems.add(f'{source.table.name} has no column "term". {remedy("term")} {source.table.choices()}')
        return np.full(len(kind), np.nan)
    source.reject("term", lifelong & (kind == UNIT_LINKED), "a maturity, as the policy is unit-linked")
    stated = source.numbers("term", np.inf, matures & ~lifelong) / _per_year(source, "term", 1, notes)
    years = np.where(matures & ~lifelong, stated - elapsed, np.nan)
    advice = 'If that stands for whole life, say so, as in `codes.term = { 9999 = "life" }`.'
    source.reject("term", years > OLDEST, f"at most {OLDEST} years", advice)
    term = np.rint(years * 12) / 12
    source.reject("term", term <= 0, "a term with at least a month to run")
    if moved := np.count_nonzero(np.abs(term - years) > 1e-6):
        notes.append(f"{moved:,} terms were rounded to whole months.")
    if "term" in source.positions:
        cells = source.table.text(source.positions["term"])
        if ignored := np.count_nonzero((kind == ANNUITY) & ~lifelong & (cells != "") & (cells != "0")):
            notes.append(f"{ignored:,} annuities have a term, which is not used: they pay for life.")
    return np.where(matures, np.where(term > OLDEST, np.nan, term), np.inf)


def _labels(source: Source, group_by: str | None) -> dict[str, Groups]:
    table, problems = source.table, source.problems
    columns = {name: source.positions[name] for name in ("id", "group") if name in source.positions}
    if group_by not in (None, "none", "policy", "id", "type", "sex", "age", "term", *columns, *source.constants):
        if (found := table.find(group_by or "")) is None:
            problems.add(
                f"{table.name} has no column {quoted(group_by or '')}, which `group_by` names. {table.choices()}"
            )
        else:
            columns[group_by or ""] = found
    labels = {}
    for name, column in columns.items():
        names, index = table.labels(column, problems)
        labels[name] = Groups(tuple(names), index)
    if "group" in source.constants:
        labels["group"] = Groups((str(source.constants["group"]),), np.zeros(len(table), dtype=np.int64))
    if "id" in labels and len(labels["id"].names) < len(table):
        column, index = columns["id"], labels["id"].index
        first = np.unique(index, return_index=True)[1][index]
        problems.add_rows(
            (first != np.arange(len(table))) & (table.text(column) != ""),
            lambda row: (
                f"{table.place(row, column)}: expected a new id, found {quoted(table.text(column)[row])}, "
                f"as in row {table.body.rows[first[row]]}"
            ),
        )
        problems.add(repeat_advice(table, column, source.positions.values()))
    return labels


def _check_cover(source: Source, tables: Sequence[LifeTable], sex: Integers, age: Floats, term: Floats) -> None:
    for i, table in enumerate(tables):
        rows, known = (sex == i) & ~np.isnan(age), np.nan_to_num(age)
        ages = f"the life table {table.name} (ages {table.first_age} to {limiting_age(table) - 1})"
        source.reject("age", rows & outside_table(table, known), f"an age today within {ages}")
        source.reject("age", rows & cut_short(table, known, term), f"a policy that ends within {ages}")


def describe_policies(source: str, policies: Policies) -> list[str]:
    """Counts and totals, for the user to check."""
    count = policies.count
    lines = [f"{source}: {len(policies):,} rows, {count.sum():,.10g} contracts."]
    for kind, name in enumerate(TYPES):
        if (rows := policies.type == kind).any():
            line = f"{name}: {count[rows].sum():,.10g} contracts, funds {(count * policies.fund)[rows].sum():,.2f}"
            guarantees = f", guarantees {(count * policies.guarantee)[rows].sum():,.2f}" if kind == UNIT_LINKED else ""
            lines.append(f"{line}{guarantees}.")
    sexes = ", ".join(f"{count[policies.sex == i].sum():,.10g} {name}" for i, name in enumerate(SEXES))
    return [*lines, f"Ages {policies.age.min()} to {policies.age.max()}; {sexes}."]


def _echo(source: Source, policies: Policies) -> list[str]:
    table, lines = source.table, describe_policies(source.table.name, policies)
    given = {**DEFAULTS, **source.constants}
    if same := [
        f"{name} = {value}".removesuffix(".0") for name, value in given.items() if name not in source.positions
    ]:
        lines.append(f"Not from the file: {', '.join(same)}.")
    used = {*source.positions.values(), *(table.find(name) for name in policies.labels.keys() - {"id", "group"})}
    if unused := [heading for i, heading in enumerate(table.headings) if folded(heading) and i not in used]:
        lines.append(f"Columns not used: {listed(unused)}.")
    if empty := np.count_nonzero(policies.count == 0):
        lines.append(f"{empty:,} rows have a count of 0.")
    return lines


def read_policies(
    name: str,
    data: bytes,
    options: PolicyFile | None = None,
    tables: Sequence[LifeTable] | None = None,
    group_by: str | None = None,
) -> tuple[Policies, list[str]]:
    """The policies, and lines that say what was read. `tables` are the men's and the women's, to check the ages."""
    options = options or PolicyFile(file=name)
    expected = [*options.columns.values(), *(heading for headings in NAMES.values() for heading in headings)]
    table, problems = read_table(name, data, options, expected), Problems()
    constants = {str(key): value for key, value in options.constants.items()}
    source = Source(table, options, locate(table, options, problems), constants, problems)
    check_in_force(table, options)
    if "id" in constants:
        problems.add("constants.id: policies cannot share one id. Remove it.")
    notes: list[str] = []
    elapsed = np.zeros(len(table))
    if "elapsed_months" in source.positions or "elapsed_months" in constants:
        elapsed = source.numbers("elapsed_months", 12 * OLDEST) / _per_year(source, "elapsed_months", 12, notes)
        notes.append("Elapsed months were added to the ages and taken from the terms.")
    kind, sex, age = source.coded("type"), source.coded("sex"), _ages(source, elapsed)
    term = _terms(source, kind, elapsed, notes)
    amounts = []
    for column, needed in (("fund", np.array(True)), ("guarantee", kind == UNIT_LINKED), ("count", np.array(True))):
        source.check_default(column, needed)
        amounts.append(np.where(needed, source.numbers(column, np.inf, needed), 0.0))
        source.reject(column, amounts[-1] > _LARGEST, f"at most {_LARGEST:g}")
    fund, guarantee, count = amounts
    labels = _labels(source, group_by)
    _check_cover(source, tables or standard_tables(), sex, age, term)
    if not problems and not (count * (fund + guarantee)).any():
        problems.add(f"{table.name}: every row has a count or a fund of 0. Check `columns.fund` and `columns.count`.")
    problems.raise_any()
    policies = Policies(kind, age.astype(np.int64), sex, term, fund, guarantee, count, labels)
    return policies, [*_echo(source, policies), *table.notes, *notes]
