"""Reads the normal volatilities of swaptions at the money, from a grid or from a table with a row for each."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from scrflow.storage.readers.swaption_file.layouts import SwaptionCells, find_cells
from scrflow.storage.readers.swaption_file.options import SwaptionFile
from scrflow.storage.readers.swaption_file.units import SCALES, Wording, refuse_other_quotes, scale_by_size
from scrflow.storage.readers.tables import Problems, read_grid
from scrflow.storage.readers.tables.columns import holds_numbers, numbers_in
from scrflow.storage.readers.tables.problems import quoted
from scrflow.storage.readers.tables.records import where_advice
from scrflow.storage.readers.tables.wording import words
from scrflow.storage.readers.text import first_few
from scrflow.tasks.actuarial.swaptions import (
    BASIS_POINT,
    CONVERSION_ADVICE,
    HIGHEST_VOLATILITY,
    LONGEST_YEARS,
    LOWEST_VOLATILITY,
    MOST_QUOTES,
    SwaptionVolatilities,
    swaption_label,
)
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError

__all__ = ["SwaptionFile", "read_swaptions"]

_FILE_BYTES_LIMIT = 2**25
_SAME_PERIOD = 0.004  # years: 0.083 is one month, and two days are not one
_WIDEST_GAP, _FEWEST_FOR_A_GAP = 4.0, 6  # a ratio between one volatility and the next in size; quotes
_NO_QUOTE = re.compile(r"\W*|#?n[/.]?[av]\.?( n/a)?|nan|null|none", re.IGNORECASE)


@dataclass(frozen=True)
class _Numbers:
    """Arrays are (row, column), as those of `SwaptionCells`, with NaN where there is no quote."""

    volatilities: Floats
    """As fractions."""
    unit: str
    may_be_lognormal: bool


def _wording(name: str, cells: SwaptionCells) -> Wording:
    table, labels = cells.table, []
    for column in cells.others:
        values = [cell for cell in table.distinct(column)[0] if cell]
        is_shift = words(table.headings[column]) in ("shift", "displacement")
        if is_shift and (numbers_in(table, column) > 0).any():
            labels.append(f"shift {values[0]}")
        elif len(values) == 1 and not holds_numbers(table, column):
            labels += values
    notes = [note.removeprefix(table.name) for note in table.notes]
    return Wording([cells.heading, *labels, *reversed(table.titles), *notes], [table.body.sheet, name])


def _numbers(name: str, cells: SwaptionCells, options: SwaptionFile) -> _Numbers:
    table, problems, wording = cells.table, Problems(), _wording(name, cells)
    refuse_other_quotes(table.name, wording)
    by_column = []
    for column in cells.columns:
        is_quoted = np.array([not _NO_QUOTE.fullmatch(cell) for cell in table.text(column).tolist()])
        by_column.append(table.numbers(column, problems, needed=is_quoted))
    problems.raise_any()
    written = np.column_stack(by_column)
    plain = written[~np.column_stack([table.is_scaled(i) for i in cells.columns]) & (written > 0)]
    stated = SCALES[options.unit] if options.unit else wording.scale
    scale = stated or (scale_by_size(table.name, plain, wording) if plain.size else SCALES["percent"])
    volatilities = np.column_stack([table.fractions(i, written[:, k], scale) for k, i in enumerate(cells.columns)])
    unit = {1: "fractions", 100: "per cent", 10_000: "basis points"}[scale if plain.size else 100]
    rests_on_size = not stated and scale == SCALES["basis-points"]
    return _Numbers(volatilities, unit, rests_on_size and not wording.mentions_normal)


def _chosen(cells: SwaptionCells, is_quoted: NDArray[np.bool_], options: SwaptionFile) -> NDArray[np.bool_]:
    chosen = is_quoted & (cells.expiries + cells.tenors <= (options.last_payment or np.inf))
    for key, wanted, years in (
        ("expiries", options.expiries, cells.expiries),
        ("tenors", options.tenors, cells.tenors),
    ):
        if wanted is None:
            continue
        there = np.unique(years[is_quoted])
        matches = np.abs(there[:, None] - wanted) < _SAME_PERIOD / 2
        if (is_missing := ~matches.any(axis=0)).any():
            raise InputError(
                f"{cells.table.name}: `{key}` has {wanted[is_missing.argmax()]:g}, and the file does not. In years, "
                f"its {key} are {first_few([f'{period:.4g}' for period in there], 40)}."
            )
        chosen &= np.isin(years, there[matches.any(axis=1)])
    if not chosen.any():
        why = ": `expiries`, `tenors` and `last_payment` leave out all of them" if is_quoted.any() else ""
        raise InputError(f"{cells.table.name} has no volatilities to fit{why}.")
    return np.asarray(chosen)


def _refuse(cells: SwaptionCells, wrong: NDArray[np.bool_], problem: str, advice: str) -> None:
    """`problem` may hold {cell} and {swaption}."""

    def describe(position: int) -> str:
        row, k = divmod(position, len(cells.columns))
        cell, swaption = cells.table.text(cells.columns[k])[row], (cells.expiries[row, k], cells.tenors[row, k])
        found = problem.format(cell=quoted(cell), swaption=swaption_label(*swaption))
        return f"{cells.table.place(row, cells.columns[k])}: {found}."

    if wrong.any():
        problems = Problems()
        problems.add_rows(wrong.ravel(), describe)
        problems.add(advice)
        problems.raise_any()


def _check_swaptions(cells: SwaptionCells, chosen: NDArray[np.bool_]) -> None:
    table, expiries, tenors = cells.table, cells.expiries, cells.tenors
    too_long = chosen & (np.maximum(expiries, tenors) > LONGEST_YEARS)
    advice = 'If the numbers are months, write each with its unit, as in "120M".'
    _refuse(cells, too_long, f"{{swaption}} is longer than the limit of {LONGEST_YEARS} years", advice)
    advice = "The swaps have annual payments. List the whole years that are to be fitted in `tenors`."
    if len(cells.columns) > 1:
        advice += " If the expiries and the tenors are the other way round, set `down`."
    _refuse(cells, chosen & (tenors % 1 != 0), "the tenor of {swaption} is not a whole number of years", advice)

    pairs = np.column_stack([np.round(expiries[chosen] / _SAME_PERIOD), tenors[chosen]])
    repeated = chosen.copy()
    repeated.flat[np.flatnonzero(chosen)[np.unique(pairs, axis=0, return_index=True)[1]]] = False
    if repeated.any():
        splitting = [i for i in cells.others if table.headings[i] and 1 < len(table.distinct(i)[0]) <= len(table) / 2]
        advice = where_advice(table, splitting[0]) if splitting else "Keep one volatility for each swaption."
        _refuse(cells, repeated, "{swaption} is there a second time", advice)
    if chosen.sum() > MOST_QUOTES:
        raise InputError(
            f"{table.name}: {chosen.sum():,} swaptions are over the limit of {MOST_QUOTES:,}. Choose some with "
            "`expiries` and `tenors`."
        )


def _check_sizes(cells: SwaptionCells, numbers: _Numbers, chosen: NDArray[np.bool_]) -> None:
    volatilities = numbers.volatilities
    advice = "Leave the cell empty if there is no quote."
    _refuse(cells, chosen & (volatilities <= 0), "expected a volatility above 0, found {cell}", advice)
    if (typical := np.median(volatilities[chosen])) > HIGHEST_VOLATILITY:
        raise InputError(
            f"{cells.table.name}: the volatilities look lognormal (Black), and normal ones are needed. Read as "
            f"{numbers.unit}, a typical one is {100 * typical:.3g}%, and a normal one is about 0.7%. "
            f"{CONVERSION_ADVICE} If they are normal ones in another unit, set `unit`, and take off any % signs."
        )
    outside = chosen & ((volatilities < LOWEST_VOLATILITY) | (volatilities > HIGHEST_VOLATILITY))
    expected = f"{LOWEST_VOLATILITY / BASIS_POINT:g} to {HIGHEST_VOLATILITY / BASIS_POINT:g} basis points"
    advice = f"The numbers were read as {numbers.unit}. Give normal volatilities in one unit, and name it in `unit`."
    _refuse(cells, outside, f"expected a normal volatility of {expected}, found {{cell}}", advice)

    # The fit is to relative errors, so one slipped decimal mark would decide it.
    ordered = np.sort(volatilities[chosen])
    gaps = ordered[1:] / ordered[:-1]
    if len(ordered) >= _FEWEST_FOR_A_GAP and gaps.max() > _WIDEST_GAP:
        is_below = volatilities <= ordered[gaps.argmax()]
        apart = chosen & (is_below if typical > ordered[gaps.argmax()] else ~is_below)
        problem = f"{{cell}} differs from the other volatilities by a factor of {gaps.max():.0f} or more"
        _refuse(cells, apart, problem, "Correct it, or leave the cell empty.")


def read_swaptions(
    name: str, data: bytes, options: SwaptionFile | None = None, echo: list[str] | None = None
) -> SwaptionVolatilities:
    """In order of expiry, then of tenor. `name` is what errors call the file.

    Lines that say what was read are added to `echo`.
    """
    options = options or SwaptionFile(file=name)
    if len(data) > _FILE_BYTES_LIMIT:
        raise InputError(f"{name} is larger than the limit of {_FILE_BYTES_LIMIT // 2**20} MB for swaptions.")
    cells = find_cells(read_grid(name, data, options), options)
    numbers = _numbers(name, cells, options)
    is_quoted = ~np.isnan(numbers.volatilities)
    chosen = _chosen(cells, is_quoted, options)
    _check_swaptions(cells, chosen)
    _check_sizes(cells, numbers, chosen)

    expiries, tenors, volatilities = (array[chosen] for array in (cells.expiries, cells.tenors, numbers.volatilities))
    order, table = np.lexsort((tenors, expiries)), cells.table
    if empty := np.count_nonzero(~is_quoted):
        table = table.noting(f"{empty:,} cell(s) have no quote.")
    if left_out := np.count_nonzero(is_quoted & ~chosen):
        table = table.noting(f"`expiries`, `tenors` or `last_payment` leave out {left_out:,} swaption(s).")
    if echo is not None:
        first, last = (swaption_label(expiries[i], tenors[i]) for i in order[[0, -1]])
        echo += [
            f"{table.name}: {len(order):,} normal volatilities of {volatilities.min() / BASIS_POINT:.1f} to "
            f"{volatilities.max() / BASIS_POINT:.1f} bp, from {first} to {last}, read as {numbers.unit} from "
            f"{cells.layout}.",
            *table.notes,
        ]
    return SwaptionVolatilities(
        table.name, expiries[order], tenors[order], volatilities[order], numbers.may_be_lognormal
    )
