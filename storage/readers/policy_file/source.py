"""Finds the columns of a file of policies, under the user's own names and codes."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.policy_file.options import PolicyFile
from scrflow.storage.readers.tables import Problems, Table, folded
from scrflow.storage.readers.tables.columns import holds_numbers, named, numbers_in, same_cells
from scrflow.storage.readers.tables.problems import listed, quoted
from scrflow.storage.readers.tables.records import where_advice
from scrflow.storage.readers.tables.wording import vocabulary
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.portfolio.policies import SEXES, TYPES

NAMES = {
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
DEFAULTS = {"fund": 100.0, "guarantee": 100.0, "count": 1.0}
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


def _usual_meanings(name: str) -> dict[str, int]:
    return {spelling: i for i, word in enumerate(_MEANINGS[name]) for spelling in (word, *_SPELLINGS[word].split(", "))}


@dataclass(frozen=True)
class Source:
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
        value = self.constants.get(name, DEFAULTS.get(name, ""))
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
        if columns := [i for i in dict.fromkeys(columns) if (numbers_in(table, i) != DEFAULTS[name]).any()]:
            headings = listed(table.headings[i] for i in columns)
            self.problems.add(f'{table.name} has no column "{name}", but has {headings}. {remedy(name)}')


def _has_amounts(table: Table, column: int) -> bool:
    """Even badly written ones, as against a fund's name."""
    return holds_numbers(table, column) or any(cell[:1].isdigit() for cell in table.text(column)[:100].tolist())


def remedy(name: str) -> str:
    return f"Name its column in `columns.{name}`, or give one value for all rows in `constants.{name}`."


def _rivals(table: Table, name: str, found: int, taken: set[int]) -> list[int]:
    """Other columns with a known name for the same thing, or with pandas' name for a second column of that name."""
    if name in ("id", "group"):
        return []
    pattern = re.compile(rf"{re.escape(table.headings[found])}\.\d")
    columns = [i for i, heading in enumerate(table.headings) if pattern.fullmatch(heading)]
    columns += [i for i in map(table.find, NAMES[name]) if i is not None and i != found]
    columns = [i for i in columns if i not in taken and not same_cells(table, [found, i])]
    if name not in _MEANINGS or not columns:
        return columns
    # A product's name beside its type is no rival, and nor is "M" beside "male".
    meanings = _usual_meanings(name)
    first, *others = (table.codes(i, Problems(), meanings, ()) for i in (found, *columns))
    return [i for i, codes in zip(columns, others, strict=True) if (codes >= 0).all() and (codes != first).any()]


def locate(table: Table, options: PolicyFile, problems: Problems) -> dict[str, int]:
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
    for name in (name for name in NAMES if name not in options.columns and name not in options.constants):
        found = table.find(*NAMES[name])
        if found is not None and found not in mapped:
            if rivals := _rivals(table, name, found, mapped):
                headings = listed(table.headings[i] for i in (found, *rivals))
                problems.add(
                    f"{table.name} has several columns for `{name}`. Set `columns.{name}` to one of {headings}."
                )
            positions[name] = found
        elif name in ("type", "age", "sex"):
            problems.add(f'{table.name} has no column "{name}". {remedy(name)}')
    if problems:
        problems.add(table.choices())
    problems.raise_any()
    return positions


def check_in_force(table: Table, options: PolicyFile) -> None:
    """Every row counts as in force today, so the book at another date and ended policies must be left out."""
    chosen = {named(table, "where", heading) for heading in options.where}
    for column, heading in enumerate(map(folded, table.headings)):
        if column in chosen or heading not in _VALUATION_DATE | _STATUS:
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
