"""Reads a column of likelihoods for what it is: cumulative or exceedance chances, return periods, weights or counts."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.marginal_file.options import MarginalFile, Meaning
from scrflow.storage.readers.tables import Problems, Table, folded
from scrflow.storage.readers.tables.columns import numbers_in
from scrflow.storage.readers.tables.likelihoods import Likelihood, likelihood_named
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.records import repeat_advice
from scrflow.storage.readers.tables.wording import YEARS, stated_scale, words
from scrflow.tasks.arrays import Floats
from scrflow.tasks.drivers.empirical import Empirical
from scrflow.tasks.errors import InputError

NEAR_WHOLE = 0.005  # what rounding leaves between a sum of chances and 1
_WHOLE = 1e-6  # asked of chances that fall with the values, since exceedance chances can come near 1 in sum

MEANINGS = (
    'Set `likelihood` to\n  "cumulative" for the chance of each value or less\n  "exceedance" for the chance of more '
    'than each value\n  "return-period" for N, where each value is exceeded in 1 year of N\n  "weight" for counts, '
    'weights or each value\'s own chance\n  "equal" if the values are equally likely'
)
_BY_HEADING: dict[Likelihood | None, Meaning] = {
    "return_period": "return-period",
    "exceedance": "exceedance",
    "cumulative": "cumulative",
}
_NUMBER = r"(?P<number>\d(?:[\d.,' \u00a0\u202f]*\d)?)"
_IN_YEARS = r"(?:[ -]?(?:years?|yrs?|y|a|jahren?|j[aä]e?hrlich|ans|anni|años|jaar)\.?)?(?: (?:event|loss))?"
_IN_WORDS = r"(?:1|one)[ _-]?(?:in|op|sur|su|en|zu)[ _-]?"
_ODDS_IN_WORDS = re.compile(rf"{_IN_WORDS}{_NUMBER}{_IN_YEARS}", re.IGNORECASE)
ODDS = re.compile(rf"(?:{_IN_WORDS}|1 ?[:/] ?){_NUMBER}{_IN_YEARS}", re.IGNORECASE)
_PERIOD = re.compile(rf"(?:{_IN_WORDS}|1 ?[:/] ?|(?:rp|t)[ _=]?)?{_NUMBER}{_IN_YEARS}", re.IGNORECASE)
_THOUSANDS = re.compile(r"[.,](?=\d00(?!\d))")  # "1 in 2,500" is never 1 in 2.5
_PERCENTILE = re.compile(rf"(?:p ?)?{_NUMBER} ?(?:th|st|nd|rd)?", re.IGNORECASE)
_PERCENTILE_HEADING = re.compile(r"centil|zentil|centiel|pctl|pctile")


def has_odds(table: Table, column: int) -> bool:
    """Whether it has cells such as "1 in 200"."""
    return any(map(_ODDS_IN_WORDS.fullmatch, table.text(column)[:100].tolist()))


def kind_of(table: Table, column: int) -> Likelihood | None:
    heading = table.headings[column]
    if kind := likelihood_named(heading):
        return kind
    if has_odds(table, column):
        return "return_period"
    return "probability" if re.fullmatch(r"level|prob\w*", folded(heading)) else None


def _bare(table: Table, column: int, pattern: re.Pattern[str]) -> tuple[Table, NDArray[np.bool_]]:
    """With the number alone in each cell that fits the pattern, and which cells those are."""
    cells = [_THOUSANDS.sub("", cell) if ODDS.fullmatch(cell) else cell for cell in table.text(column).tolist()]
    found = [pattern.fullmatch(cell) for cell in cells]
    texts = [match["number"] if match else cell for match, cell in zip(found, cells, strict=True)]
    return table.with_text(column, texts), np.array([match is not None for match in found])


def periods_in(table: Table, column: int) -> Floats:
    """To judge a column by: NaN where a cell is no return period."""
    return numbers_in(_bare(table, column, _PERIOD)[0], column)


@dataclass(frozen=True)
class MarginalReading:
    distribution: Empirical
    unseen: float
    """The larger of the chances, at either end, about which the file says nothing."""
    form: str
    """What the rows are, for the echo."""
    source: str
    """Where their likelihoods come from, as the end of its sentence."""


@dataclass(frozen=True)
class _ChanceColumn:
    table: Table
    position: int
    values: Floats
    """Those whose likelihoods it holds."""

    @property
    def heading(self) -> str:
        return self.table.headings[self.position]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.table.about(self.position)} {problem}")

    def numbers(self) -> tuple[Floats, NDArray[np.bool_]]:
        """And the cells that state their own unit, as 0.5% and "1 in 200" do."""
        table, problems = self.table, Problems()
        if _PERCENTILE_HEADING.search(folded(self.heading)):
            table = _bare(table, self.position, _PERCENTILE)[0]
        table, is_odds = _bare(table, self.position, ODDS)
        numbers = table.numbers(self.position, problems, 0)
        self.table.reject(is_odds & (numbers < 1), self.position, problems, "1 in N, with an N of at least 1")
        problems.raise_any()
        numbers[is_odds] = 1 / numbers[is_odds]
        return numbers, is_odds | table.is_scaled(self.position)

    def steps(self, numbers: Floats) -> Floats:
        """From each row's number to that of the next higher value."""
        return np.diff(numbers[np.lexsort((numbers, self.values))])


def _of_probabilities(column: _ChanceColumn) -> Meaning:
    """A bare "probability" is cumulative if it rises with the values, and each value's own if it sums to 1."""
    numbers, is_scaled = column.numbers()
    steps, total = column.steps(numbers), float(numbers.sum())
    gap = abs(total - 1) if is_scaled.any() else min(abs(total - 1), abs(total / 100 - 1))
    rises = (steps >= 0).all() and 2 * np.count_nonzero(steps) >= len(steps)
    if rises and (gap > NEAR_WHOLE or numbers.min() == 0):
        return "cumulative"
    if rises:
        raise column.error(f"rises with the values, and its chances also sum to 1, as single values' do. {MEANINGS}")
    if gap < (_WHOLE if (steps < 0).all() else NEAR_WHOLE):
        return "weight"
    raise column.error(
        f"is not cumulative, since it does not rise with the values. Nor does it hold each value's own chance, since "
        f"it sums to {total:g}: if it should, add a row for what happens otherwise. {MEANINGS}"
    )


def _refuse_rates(column: _ChanceColumn) -> InputError:
    return column.error(
        "seems to hold yearly rates of events. A year can have no event or several, so rates are no distribution. "
        f"Give each year's total, or the aggregate exceedance curve (AEP). If they are no rates, say so. {MEANINGS}"
    )


def _meaning(column: _ChanceColumn) -> Meaning:
    kind = kind_of(column.table, column.position)
    if kind in _BY_HEADING:
        return _BY_HEADING[kind]
    if kind in (None, "probability"):
        return _of_probabilities(column)
    if kind == "annual_rate":
        raise _refuse_rates(column)
    numbers = column.numbers()[0]
    steps, are_whole = column.steps(numbers), (numbers % 1 == 0).all()
    gap = min(abs(numbers.sum() / whole - 1) for whole in (1, 100))
    if kind == "frequency" and not are_whole and gap > (_WHOLE if (steps < 0).all() else NEAR_WHOLE):
        raise _refuse_rates(column)
    is_in_years = kind == "frequency" and YEARS.search(words(column.heading))
    is_cumulated = (steps > 0).all() and (kind != "weight" or numbers.max() <= 1 or numbers.max() == 100)
    if is_in_years or has_odds(column.table, column.position) or (is_cumulated and len(numbers) > 2):
        raise column.error(f"may hold weights, or else cumulative chances or return periods. {MEANINGS}")
    return "weight"


def _chances(column: _ChanceColumn, unit: str | None) -> Floats:
    """As fractions."""
    numbers, is_scaled = column.numbers()
    largest, in_heading = numbers[~is_scaled].max(initial=0), stated_scale(column.heading)
    advice = 'Set `probability_unit` to "percent" if 0.5 means 0.5%, or to "fraction" if it means 50%.'
    if unit is not None:
        scale = 100 if unit == "percent" else 1
    elif in_heading and 0 < largest <= 1:
        raise column.error(f"has a unit in its heading, and no number above 1. {advice}")
    else:
        scale = in_heading or (100 if largest > 1 and _PERCENTILE_HEADING.search(folded(column.heading)) else 1)
    chances = np.where(is_scaled, numbers, column.table.fractions(column.position, numbers, scale))
    advice = 'Set `probability_unit` to "percent" if it is in per cent, or `likelihood` to what else it is.'
    column.table.refuse(chances > 1, column.position, f"a chance from 0 to {scale}", advice)
    return chances


def _exceedances(column: _ChanceColumn) -> Floats:
    """Of return periods."""
    table, problems = _bare(column.table, column.position, _PERIOD)[0], Problems()
    periods = table.numbers(column.position, problems)
    advice = 'If the column holds chances, set `likelihood` to "exceedance".'
    wrong = (periods < 1) | table.is_scaled(column.position)
    column.table.reject(wrong, column.position, problems, "a return period of at least 1 year", advice)
    problems.raise_any()
    return 1 / periods


def _quantiles(column: _ChanceColumn, meaning: Meaning, options: MarginalFile) -> MarginalReading:
    chances = _exceedances(column) if meaning == "return-period" else _chances(column, options.probability_unit)
    upper = chances if meaning == "cumulative" else 1 - chances
    below, otherwise = (upper, 1 - upper) if options.tail == "upper" else (1 - upper, upper)
    if not np.ptp(below):
        raise column.error(f"is the same in every row, so it gives no quantiles. {MEANINGS}")
    advice = repeat_advice(column.table, column.position)
    if 2 * len(np.unique(below)) <= len(below) and (advice or meaning != "cumulative"):
        raise column.error(f"repeats itself, so the file seems to hold several curves. {advice or 'Keep one.'}")
    if (column.steps(below) < 0).any():
        if (column.steps(otherwise) < 0).any():
            raise column.error(
                "neither rises nor falls with the values. Keep one curve with `where`, and give a table of both tails "
                f"as cumulative chances. If it holds something else, say so. {MEANINGS}"
            )
        if options.tail == "lower":
            raise column.error("makes the high values the rare ones, and `tail` says the low ones. Remove `tail`.")
        raise column.error(
            "makes the low values the rare ones. If the driver is a gain or an index, whose falls these are, set "
            '`tail` to "lower". If it is a loss, write losses as positive numbers.'
        )
    found = Empirical.of_quantiles(column.values, below, column.table.name)
    forms = {"cumulative": "cumulative chances", "exceedance": "exceedance chances", "return-period": "return periods"}
    side = " of the lower tail" if options.tail == "lower" else ""
    return MarginalReading(
        found, found.unseen, "quantiles", f", with {forms[meaning]}{side} in {quoted(column.heading)}"
    )


def _weighted(column: _ChanceColumn) -> MarginalReading:
    weights = column.numbers()[0]
    if not (total := float(weights.sum())):
        raise column.error("has no weight above 0.")
    found = Empirical.of_weights(column.values, weights, column.table.name).bounded()
    is_complete = abs(total - 1) < NEAR_WHOLE and found.probabilities is not None  # a law, and no sample of one
    unseen = 0.0 if is_complete else float(weights[weights > 0].min() / total)
    return MarginalReading(found, unseen, "values", f", with weights in {quoted(column.heading)} that sum to {total:g}")


def read_chances(table: Table, position: int, values: Floats, options: MarginalFile) -> MarginalReading:
    """The distribution of the `values`, whose likelihoods are in the column at `position`."""
    column = _ChanceColumn(table, position, values)
    meaning = options.likelihood or _meaning(column)
    return _weighted(column) if meaning == "weight" else _quantiles(column, meaning, options)
