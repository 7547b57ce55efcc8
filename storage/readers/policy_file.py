"""Reads a file of policies, under the user's own column names and codes."""

import difflib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from scrflow.storage.readers.tables import Problems, Table, TableFile, folded, read_table
from scrflow.storage.readers.tables.columns import holds_numbers, numbers_in, same_cells
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.records import repeat_advice, where_advice
from scrflow.storage.readers.tables.wording import MONTHS, YEARS, vocabulary, words
from scrflow.tasks.actuarial.life_table import LifeTable
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.portfolio.calibration import cut_short, limiting_age, outside_table, standard_tables
from scrflow.tasks.models.portfolio.policies import ANNUITY, OLDEST, SEXES, TERM, TYPES, UNIT_LINKED, Groups, Policies

Column = Literal["type", "age", "sex", "term", "fund", "guarantee", "count", "id", "group", "elapsed_months"]

_LARGEST = 1e15
_NAMES = {
    "type": ("type", "policy type", "product type"),
    "age": ("age",),
    "sex": ("sex", "gender"),
    "term": ("term",),
    "fund": ("fund",),
    "guarantee": ("guarantee",),
    "count": ("count", "policy count"),
    "id": ("id", "policy id", "policy number"),
    "group": ("group",),
    "elapsed_months": ("elapsed_months",),
}
_DEFAULTS = {"fund": 100.0, "guarantee": 100.0, "count": 1.0}
_MEANINGS = {"type": TYPES, "sex": SEXES, "term": ("life",)}
_SPELLINGS = {
    "unit-linked": "ul, equity-linked, linked",
    "term": "term life, term insurance, term assurance",
    "annuity": "annuities, life annuity, immediate annuity",
    "male": "m, man, men, mann, männlich, homme, masculin, maschio, uomo, hombre",
    "female": "f, w, woman, women, frau, weiblich, femme, féminin, femmina, donna, mujer",
    "life": "whole life",
}
# Headings that could be a column which has a default. None is certain enough to be read without a key.
_LIKE = {
    "fund": r"sum(assured|insured|ins)|faceamount|(account|unit|policy)value|"
    r"^(amount|benefit|capital|reserve|av|sa|pm)$|"
    r"versicherungssumme|fonds|guthaben|deckungskapital|encours|capitalassure|capitale|montant|annuityamount|rente$",
    "guarantee": r"garant|guarant|^gm[ad]b",
    "count": r"^(anzahl|stuck|nombre|weight|lives|policies|contracts|n)$|polsif|"
    r"^(no|nb|num|number|nombre|anzahl|n)(of|de)?(pol|contr|lives|vertr)",
}
_VALUATION_DATE = vocabulary(
    "valuation date, val date, reporting date, as of, as of date, as at, snapshot, snapshot date, extract date, "
    "valuation year, reporting year, stichtag, bewertungsstichtag, date d'arrêté, time step, projection year"
)
_STATUS = vocabulary("status, policy status, statut, stato, estado, vertragsstatus")
_ENDED = vocabulary(
    "lapsed, surrendered, dead, deceased, died, matured, expired, cancelled, terminated, inactive, storniert, "
    "verstorben, abgelaufen, gekündigt, racheté, décédé, résilié"
)


class PolicyFile(TableFile):
    columns: dict[Column, str] = Field(default={}, description="The file's own name for each column.")
    codes: dict[Literal["type", "sex", "term"], dict[str, str]] = Field(
        default={}, description="What the file's codes mean, by column."
    )
    constants: dict[Column, str | float] = Field(default={}, description="One value for a column that the file lacks.")
    round_ages: Literal["down", "nearest"] | None = Field(default=None, description="How ages become whole years.")


def _usual_meanings(name: str) -> dict[str, int]:
    return {spelling: i for i, word in enumerate(_MEANINGS[name]) for spelling in (word, *_SPELLINGS[word].split(", "))}


@dataclass(frozen=True)
class _PolicySource:
    """Gives each column from the file, or else from a constant."""

    table: Table
    options: PolicyFile
    positions: Mapping[str, int]
    constants: Mapping[str, str | float]
    problems: Problems

    def reject(self, name: str, wrong: NDArray[np.bool_], expected: str, advice: str = "") -> None:
        if name in self.positions:
            self.table.reject(wrong, self.positions[name], self.problems, expected, advice)
        elif wrong.any():
            found = f"found {quoted(str(self.constants[name]))}" if name in self.constants else "and it is not set"
            self.problems.add(f"{self.table.name}, constants.{name}: expected {expected}, {found}. {advice}".strip())

    def meanings(self, name: str) -> dict[str, int]:
        """Own codes displace the usual spellings, since M is a woman where H is a man."""
        known = _MEANINGS[name]
        usual = _usual_meanings(name)
        own = {str(key): codes for key, codes in self.options.codes.items()}.get(name)
        if not own:
            return usual
        loosely, meanings = {folded(key): i for key, i in usual.items()}, {word: i for i, word in enumerate(known)}
        for code, meaning in own.items():
            if folded(meaning) not in loosely:
                self.problems.add(f"codes.{name}.{code}: expected one of {listed(known)}, found {quoted(meaning)}.")
            meanings[code] = loosely.get(folded(meaning), 0)
        return meanings

    def coded(self, name: str) -> Integers:
        meanings, known = self.meanings(name), _MEANINGS[name]
        if name in self.positions:
            advice = f'Say what each code means, as in `codes.{name} = {{ X = "{known[0]}" }}`.'
            return self.table.codes(self.positions[name], self.problems, meanings, known, advice)
        code = {folded(key): i for key, i in meanings.items()}.get(folded(str(self.constants[name])), -1)
        self.reject(name, np.array(code < 0), f"one of {listed(known)}")
        return np.full(len(self.table), code)

    def numbers(self, name: str, high: float, needed: NDArray[np.bool_] | bool = True) -> Floats:
        if name in self.positions:
            return self.table.numbers(self.positions[name], self.problems, 0, high, needed=needed)
        value = self.constants.get(name, _DEFAULTS.get(name, ""))
        if isinstance(value, str) or not 0 <= value <= high:
            self.reject(name, np.asarray(needed), "a number of at least 0")
            value = np.nan
        return np.full(len(self.table), float(value))

    def check_default(self, name: str, needed: NDArray[np.bool_]) -> None:
        """A misspelt or foreign heading must not leave a default in force."""
        if name in self.positions or name in self.constants or not needed.any():
            return
        table = self.table
        spare = {folded(heading): i for i, heading in enumerate(table.headings) if i not in self.positions.values()}
        alike = [key for key in spare if key.startswith(name) and not key.startswith(("country", "county"))]
        alike += [key for key in difflib.get_close_matches(name, spare, 1, 0.7) if not key.startswith(name)]
        alike += [key for key in spare if re.search(_LIKE[name], key)]
        columns = [spare[key] for key in alike if _has_amounts(table, spare[key])]
        if columns := [i for i in dict.fromkeys(columns) if (numbers_in(table, i) != _DEFAULTS[name]).any()]:
            headings = listed(table.headings[i] for i in columns)
            self.problems.add(f'{table.name} has no column "{name}", but has {headings}. {_remedy(name)}')


def _has_amounts(table: Table, column: int) -> bool:
    """Even badly written ones, as against a fund's name."""
    return holds_numbers(table, column) or any(cell[:1].isdigit() for cell in table.text(column)[:100].tolist())


def _remedy(name: str) -> str:
    return f"Name its column in `columns.{name}`, or give one value for all rows in `constants.{name}`."


def _rivals(table: Table, name: str, found: int, taken: set[int]) -> list[int]:
    """Other columns with a known name for the same thing, or with pandas' name for a second column of that name."""
    if name in ("id", "group"):
        return []
    pattern = re.compile(rf"{re.escape(table.headings[found])}\.\d")
    columns = [i for i, heading in enumerate(table.headings) if pattern.fullmatch(heading)]
    columns += [i for i in map(table.find, _NAMES[name]) if i is not None and i != found]
    columns = [i for i in columns if i not in taken and not same_cells(table, [found, i])]
    if name not in _MEANINGS or not columns:
        return columns
    # A product's name beside its type is no rival, and nor is "M" beside "male".
    meanings = _usual_meanings(name)
    first, *others = (table.codes(i, Problems(), meanings, ()) for i in (found, *columns))
    return [i for i, codes in zip(columns, others, strict=True) if (codes >= 0).all() and (codes != first).any()]


def _locate(table: Table, options: PolicyFile, problems: Problems) -> dict[str, int]:
    """The position of each column that the file has."""
    positions: dict[str, int] = {}
    for key, heading in options.columns.items():
        if key in options.constants:
            problems.add(f"{table.name}: `{key}` is in both `columns` and `constants`. Remove one.")
        elif (found := table.find(heading)) is None:
            problems.add(f"{table.name} has no column {quoted(heading)}, which `columns.{key}` names.")
        else:
            positions[key] = found
    mapped = set(positions.values())
    for name in (name for name in _NAMES if name not in options.columns and name not in options.constants):
        found = table.find(*_NAMES[name])
        if found is not None and found not in mapped:
            if rivals := _rivals(table, name, found, mapped):
                headings = listed(table.headings[i] for i in (found, *rivals))
                problems.add(
                    f"{table.name} has several columns for `{name}`. Set `columns.{name}` to one of {headings}."
                )
            positions[name] = found
        elif name in ("type", "age", "sex"):
            problems.add(f'{table.name} has no column "{name}". {_remedy(name)}')
    if problems:
        problems.add(table.choices())
    problems.raise_any()
    return positions


def _check_in_force(table: Table) -> None:
    """Every row counts as in force today, so the book at another date and ended policies must be left out."""
    for column, heading in enumerate(map(folded, table.headings)):
        if column in table.filters or heading not in _VALUATION_DATE | _STATUS:
            continue
        cells = table.distinct(column)[0]
        in_force = [cell for cell in cells if folded(cell) not in _ENDED]
        if heading in _VALUATION_DATE and len(cells) > 1:
            advice = f"{where_advice(table, column)} A list of values keeps several."
            raise InputError(f"{table.name} seems to hold the book at several dates. {advice}")
        if heading in _STATUS and len(in_force) < len(cells):
            raise InputError(
                f"{table.name} seems to hold policies that have ended. {where_advice(table, column, in_force)}"
            )


def _per_year(source: _PolicySource, name: str, usual: int, notes: list[str]) -> int:
    """1 for a column of years and 12 for one of months, where its heading says which."""
    heading = source.table.headings[source.positions[name]] if name in source.positions else ""
    in_months, in_years = (bool(unit.search(words(heading))) for unit in (MONTHS, YEARS))
    found = usual if in_months == in_years else 12 if in_months else 1
    if found != usual:
        notes.append(f"Column {quoted(heading)} was read as {'months' if in_months else 'years'}, as its heading says.")
    return found


def _ages(source: _PolicySource, elapsed: Floats) -> Floats:
    age = source.numbers("age", OLDEST) + elapsed
    rounding = source.options.round_ages
    if rounding is None:
        advice = 'Set `round_ages` to "down" or "nearest".'
        source.reject("age", np.abs(age - np.rint(age)) > 1e-9, "an age today in whole years", advice)
    return np.floor(age + (0.5 if rounding == "nearest" else 1e-9))


def _terms(source: _PolicySource, kind: Integers, elapsed: Floats, notes: list[str]) -> Floats:
    lifelong = np.zeros(len(kind), dtype=bool)
    if "term" in source.positions:
        lifelong = source.table.codes(source.positions["term"], Problems(), source.meanings("term"), ()) == 0
    elif folded(str(source.constants.get("term"))) in ("life", "wholelife"):
        lifelong[:] = True
    matures = (kind == UNIT_LINKED) | ((kind == TERM) & ~lifelong)
    if matures.any() and "term" not in source.positions and "term" not in source.constants:
        source.problems.add(f'{source.table.name} has no column "term". {_remedy("term")} {source.table.choices()}')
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


def _labels(source: _PolicySource, group_by: str | None) -> dict[str, Groups]:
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


def _check_cover(source: _PolicySource, tables: Sequence[LifeTable], sex: Integers, age: Floats, term: Floats) -> None:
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


def _echo(source: _PolicySource, policies: Policies) -> list[str]:
    table, lines = source.table, describe_policies(source.table.name, policies)
    given = {**_DEFAULTS, **source.constants}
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
    expected = [*options.columns.values(), *(heading for headings in _NAMES.values() for heading in headings)]
    table, problems = read_table(name, data, options, expected), Problems()
    constants = {str(key): value for key, value in options.constants.items()}
    source = _PolicySource(table, options, _locate(table, options, problems), constants, problems)
    _check_in_force(table)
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
