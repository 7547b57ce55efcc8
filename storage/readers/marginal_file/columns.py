"""Chooses the column of values and that of likelihoods, and accounts for every other column of numbers."""

import re
from collections.abc import Collection

import numpy as np

from scrflow.storage.readers.marginal_file.chances import MEANINGS, NEAR_WHOLE, ODDS, has_odds, kind_of, periods_in
from scrflow.storage.readers.marginal_file.options import MarginalFile
from scrflow.storage.readers.samples.ids import is_id_heading
from scrflow.storage.readers.tables import Table, folded
from scrflow.storage.readers.tables.columns import (
    choices,
    data_columns,
    filled_columns,
    holds_numbers,
    named,
    numbers_in,
    only,
)
from scrflow.storage.readers.tables.header import NO_HEADER_ADVICE
from scrflow.storage.readers.tables.likelihoods import likelihood_named
from scrflow.storage.readers.tables.numbers import looks_numeric
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.wording import words
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

_SHORTEST_NUMBERING = 10  # rows; fewer that run 1, 2, 3 could as well be counts
_LEAST_YEARS_FILLED = 0.8
_SAME_CHANCE = 0.05  # relative; 1 in 300 is published as 0.33%

_OF_QUANTILES = ("return_period", "exceedance", "cumulative", "probability")
_CURVE_NAME = re.compile(r"\b[ao]ep\b")  # over a column of chances, or over the losses that go with them
_EVENT = re.compile(r"(event|ereignis|evenement|evento|gebeurtenis)(id|no|nr|num|number)?")
_YEAR = re.compile(r"(sim(ulation)?|loss|accident|calendar|underwriting|uw)?(year|yr|jahr|annee|anno|ano|jaar)(id|no)?")
_DATE = re.compile(r"(valuation|reporting|asof)?(date|datum|day|week|month|monat|mois|quarter|quartal)|stichtag")
_RATE = re.compile(r"(annual|mean)?(rate|lambda|λ|intensity|taux|tasso)(pa|peryear)?")
_HINT = re.compile(r"prob|wahrsch|weight|gewicht|freq|haufig|exceed|return ?per|likel|^(w|f|f x|q|t|gew)$")
_QUANTITY = re.compile(
    r"\b(equity|equities|stocks?|property|interest|yields?|spreads?|credit|inflation|cpi|fx|currency|volatility|vol|"
    r"index|returns?|lapses?|mortality|longevity|morbidity|expenses?|costs?|premiums?|claims|loss(es)?|amount|gross|"
    r"net|ceded|assets|reserves?|aktien|zins|storno|pramien?|schaden|primes?|sinistres|premi|sinistri|short|long|"
    r"time|period|seed)\b"
)
_COUNTABLE = re.compile(r"claims|losses|lapses|schaden|sinistres|sinistri")
_TAIL_MEAN = re.compile(r"\b(x?t ?va ?r|c ?va ?r|tce|cte|expected shortfall|tail value)\b")
_OCCURRENCE = re.compile(r"\boep\b|\boccurrence (ep|exceed|loss|basis|curve)")
_AGGREGATE = re.compile(r"\b(aep|aggregate)\b")
_LABEL = re.compile(r"(?:1 ?[:/])?\D*(\d+(?:[.,]\d+)?)\D*")


def _is_numbering(numbers: Floats) -> bool:
    return bool((np.diff(np.sort(numbers)) == 1).all() and (numbers % 1 == 0).all())


def _move_together(numbers: Floats, values: Floats) -> bool:
    """As the two columns of a table of quantiles do, in any order of rows."""
    steps = np.diff(values[np.argsort(numbers)])
    return len(np.unique(numbers)) == len(numbers) and bool((steps >= 0).all() or (steps <= 0).all())


def _restates(table: Table, column: int, periods: int) -> bool:
    """Whether the column holds the chances that go with the return periods, on either side and in either unit."""
    with np.errstate(divide="ignore"):
        chances, numbers = 1 / periods_in(table, periods), numbers_in(table, column)
    forms = (numbers, numbers / 100, 1 - numbers, 1 - numbers / 100)
    return any(np.allclose(form, chances, rtol=_SAME_CHANCE, atol=0) for form in forms)


def _is_one_word(table: Table, column: int) -> bool:
    """As "annual" is, in every row under "Frequency"."""
    cells = table.distinct(column)[0]
    return len(cells) == 1 and cells[0].isalpha()


def _likelihood_columns(table: Table, free: list[int]) -> list[int]:
    """Those that a heading or cells such as "1 in 200" name."""
    found = [i for i in free if kind_of(table, i) and not _is_one_word(table, i)]
    found = [i for i in found if not (folded(table.headings[i]) == "n" and _is_numbering(numbers_in(table, i)))]
    certain = [i for i in found if not _CURVE_NAME.search(words(table.headings[i]))]
    return certain if any(kind_of(table, i) in _OF_QUANTILES for i in certain) else found


def choose_columns(table: Table, options: MarginalFile, driver: str, others: Collection[str]) -> tuple[int, int | None]:
    """Of the values, and of their likelihoods unless they are a sample. `others` head other drivers' columns."""
    values = named(table, "column", options.column) if options.column else table.find(driver)
    chances = named(table, "probability_column", options.probability_column) if options.probability_column else None
    if chances is not None and (chances == values or options.likelihood == "equal"):
        raise InputError(
            f"{table.name}: `probability_column` is {table.label(chances)}, and "
            + ("that column holds the values." if chances == values else '`likelihood` is "equal". Remove one.')
        )
    free = [i for i in spare_columns(table, options, others) if i not in (values, chances)]
    numeric = [i for i in free if holds_numbers(table, i)]
    if chances is None and options.likelihood != "equal":
        found = _likelihood_columns(table, free)
        if values is None and found == numeric and len(found) == 1 and kind_of(table, found[0]) == "count":
            found = []  # a sample of counts
        if periods := [i for i in found if kind_of(table, i) == "return_period"]:
            found = [i for i in found if i == periods[0] or not _restates(table, i, periods[0])]
            numeric = [i for i in numeric if not _restates(table, i, periods[0])]
        chances = only(table, found, "the probabilities", "probability_column") if found else None
    numeric = [i for i in numeric if i != chances]
    if values is None:
        if not numeric:
            raise InputError(f"{table.name} has no column of values. {table.choices()}")
        values = only(table, [i for i in numeric if not kind_of(table, i)] or numeric, "the values", "column")
    if chances is None and options.likelihood not in (None, "equal"):
        rest = [i for i in free if i != values]
        if not rest:
            raise InputError(f"{table.name} has no column beside the values. Remove `likelihood`, or add one.")
        chances = only(table, [i for i in rest if i in numeric] or rest, "the probabilities", "probability_column")
    return values, chances


def spare_columns(table: Table, options: MarginalFile, others: Collection[str]) -> list[int]:
    """All but the ids, the columns that `where` reads and those of other drivers."""
    taken = set(map(table.find, others))
    if options.id_column:
        taken.add(named(table, "id_column", options.id_column))
    ids = {i for i, heading in enumerate(table.headings) if is_id_heading(heading) and not has_odds(table, i)}
    return [i for i in data_columns(table) if i not in taken | ids]


def check_layout(table: Table) -> None:
    first, *rest = table.headings
    are_periods = likelihood_named(first) and all(map(looks_numeric, rest))
    if len(rest) > 1 and (are_periods or all(map(ODDS.fullmatch, rest))):
        raise InputError(f"{table.name} has its likelihoods in a row. Turn the table, so that each value has a row.")


def check_heading(table: Table, values: int, options: MarginalFile) -> None:
    """A value that is taken for a heading, or for a title, is lost. Nor is a mean of the tail a value."""
    heading = table.headings[values]
    is_of_pandas = table.headings == ("", "0")
    if looks_numeric(heading) and not (is_of_pandas or (options.column == heading and heading.isdecimal())):
        confirm = f' If it is a name, set `column` to "{heading}".' if heading.isdecimal() else ""
        raise InputError(f"{table.name}: the heading of the values is a number, {heading}. {NO_HEADER_ADVICE}{confirm}")
    if options.column is None and _TAIL_MEAN.search(words(heading)):
        raise InputError(
            f"{table.name}: {quoted(heading)} seems to hold means of the tail, which are above the quantiles. Give the "
            f"quantiles (VaR). If it does hold the driver's values, set `column` to {quoted(heading)}."
        )
    above = table.preamble.cells[-1:, values].tolist()
    if options.header_row is None and above and looks_numeric(above[0]) and len(filled_columns(table)) == 1:
        raise InputError(
            f"{table.name}: a number stands above {quoted(heading)}, so that may be no heading. {NO_HEADER_ADVICE} "
            "Otherwise set `header_row` to the row of the heading."
        )


def _are_levels(table: Table, column: int, values: Floats) -> bool:
    """Whether the numbers in labels such as "VaR 99.5%" or "200-year" go with the values, and do not just count."""
    labels = [_LABEL.fullmatch(re.sub(r"[., ']000", "000", cell)) for cell in table.text(column).tolist()]
    levels = np.array([float(found[1].replace(",", ".")) for found in labels if found])
    if 2 * len(levels) <= len(table) or _is_numbering(np.unique(levels)):
        return False
    return _move_together(levels, values[[found is not None for found in labels]])


def _is_quantity(heading: str) -> bool:
    """As "Gross premium (EUR m)" and "lapse_rate" are. Any other word may change that, as in "loss percentile"."""
    rest, found = _QUANTITY.subn("", words(heading))
    return bool(found) and re.fullmatch(r"( |\b(rates?|ratio|total|eur|usd|gbp|chf|k|m|\d+y?)\b)*", rest) is not None


def _doubt(table: Table, column: int, values: Floats, drivers: Collection[str]) -> str | None:
    """Why a column with an unknown heading may say how likely the values are."""
    heading = table.headings[column]
    if not holds_numbers(table, column):
        return "its cells look like percentiles or return periods" if _are_levels(table, column, values) else None
    numbers = numbers_in(table, column)
    values, numbers = values[~np.isnan(numbers)], numbers[~np.isnan(numbers)]
    if not len(numbers) or numbers.min() < 0 or not np.ptp(numbers) or _DATE.fullmatch(folded(heading)):
        return None
    if _YEAR.fullmatch(folded(heading)):
        return None if len(np.unique(numbers)) >= _LEAST_YEARS_FILLED * (np.ptp(numbers) + 1) else "it skips many years"
    if _is_numbering(numbers):
        is_too_short = len(numbers) < _SHORTEST_NUMBERING and numbers.max() <= 100
        could_be_percentiles = numbers.max() <= 100 and _move_together(numbers, values)
        return "it may hold counts or percentiles" if is_too_short or could_be_percentiles else None
    is_hinted = _RATE.fullmatch(folded(heading)) or _HINT.search(words(heading))
    if not is_hinted and folded(heading) in map(folded, drivers):
        return None
    if _move_together(numbers, values):
        return "it rises or falls with the values"
    may_count = _COUNTABLE.fullmatch(folded(heading)) and (numbers % 1 == 0).all()
    if _is_quantity(heading) and not (is_hinted or may_count):
        return None
    if min(abs(numbers.sum() / whole - 1) for whole in (1, 100, len(numbers))) < NEAR_WHOLE:
        return f"it sums to {numbers.sum():g}"
    if (numbers % 1 == 0).all():
        return "it holds whole numbers, as counts are"
    return "its heading leaves that open, and none of its numbers is negative"


def _refuse_events(table: Table) -> None:
    headings = list(map(folded, table.headings))
    if not any(map(_EVENT.fullmatch, headings)):
        return
    years = [i for i, heading in enumerate(headings) if _YEAR.fullmatch(heading)]
    if any(map(_RATE.fullmatch, headings)) or any(len(table.distinct(i)[0]) < len(table) for i in years):
        raise InputError(
            f"{table.name} seems to list events, of which a year can have none or several, so it is no distribution. "
            "Give each year's total, with the years that have no loss, or the aggregate exceedance curve (AEP). "
            'If each row is an equally likely year, set `likelihood` to "equal".'
        )


def _may_be_levels(table: Table, ids: int, values: Floats) -> bool:
    """Return periods can pass for ids, as in the unnamed index that pandas writes."""
    numbers = numbers_in(table, ids)
    return not holds_numbers(table, ids) or (not _is_numbering(numbers) and _move_together(numbers, values))


def check_sample(table: Table, values: int, spare: list[int], ids: list[int], drivers: Collection[str]) -> None:
    """A table of quantiles or of weights that is read as a sample has the wrong tails."""
    _refuse_events(table)
    for column in spare + [i for i in ids if _may_be_levels(table, i, numbers_in(table, values))]:
        if doubt := _doubt(table, column, numbers_in(table, values), drivers):
            raise InputError(
                f"{table.name}: column {table.label(column)} may hold the probabilities of the values, since {doubt}. "
                f"{MEANINGS}\nUnless they are equally likely, name that column too. "
                f"{choices(table, 'probability_column', [column])}"
            )


def check_occurrence(table: Table, columns: list[int]) -> None:
    """By the headings of the columns that are read, or else by the titles and by what a column says of every row."""
    labels = [table.text(i)[0] for i in filled_columns(table) if len(table.distinct(i)[0]) == 1]
    for texts in ([table.names[i] for i in columns], labels, [*table.titles, table.body.sheet]):
        if _AGGREGATE.search(text := " ".join(map(words, texts))):
            return
        if _OCCURRENCE.search(text):
            raise InputError(
                f"{table.name} is an occurrence curve (OEP), of a year's largest event. The year's total is higher, "
                "so give the aggregate curve (AEP). If the largest event is meant, set `occurrence` to true."
            )
