"""What the user is told of answers that are not believed, and what to do about them."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from scrflow.storage.readers.text import first_few
from scrflow.tasks.arrays import Floats
from scrflow.tasks.errors import InputError, RunError
from scrflow.tasks.items import Line
from scrflow.tasks.outside.software import Software

_MOST_SHOWN = 10


class DoubtedRow(NamedTuple):
    id: str
    value: float
    expected: float
    again: Floats
    """What it gave each time that it was asked for again."""


class Pair(NamedTuple):
    """Two rows that asked the same."""

    old_id: str
    old: float
    new_id: str
    new: float


def _lines(lines: Sequence[str]) -> str:
    return "\n  " + first_few(lines, _MOST_SHOWN, "\n  ")


def _error(software: Software, text: str) -> Exception:
    """As for other faults: a person's file is bad input, and a program's answer a failure of the run."""
    return InputError(text) if software.exchange else RunError(text)


def _remedy(software: Software, what: str) -> str:
    if software.exchange:
        return f"correct {what} in the results file, and run again"
    return f"mend the program and run again, which asks for {what} anew, or give their values by model.corrections"


def _vouching(software: Software, names: Sequence[str]) -> str:
    return f"say so under [model] or with --set:\n  vouched = {json.dumps([*sorted(software.vouched), *names])}"


def unusual(values: Mapping[str, float]) -> str:
    """Why the rows with these ids are asked for again."""
    shown = first_few([f'"{own}" ({value:.6g})' for own, value in values.items()], 3)
    return f"Some values stand apart from the others, and may be true rare losses or faults: {shown}"


def doubted(software: Software, doubts: Sequence[DoubtedRow], line: Line | None) -> Exception:
    lines = [
        f"{doubt.id}: {doubt.value:.9g}, where about {doubt.expected:.4g} was expected"
        + (f"; asked again, {doubt.again[-1]:.9g}" if len(doubt.again) else "")
        for doubt in doubts
    ]
    one_of_each = list({doubt.value: doubt.id for doubt in reversed(doubts)}.values())[::-1]
    column = f' in column "{line.item}"' if line else ""
    column += f' of fund "{line.fund}"' if line and line.fund else ""
    return _error(
        software,
        f"The software's values{column} for {len(doubts):,} row(s) look wrong. A true loss comes back when it is asked "
        f"for again, and moves when the scenario does. These do not do both:{_lines(lines)}\nNo result was made, and "
        f"all answers are in the store. If these are faults, {_remedy(software, 'these rows')}. If the software cannot "
        "value such states, narrow the drivers' `range` in a new store. If they are true, "
        f"{_vouching(software, one_of_each[:_MOST_SHOWN])}",
    )


def _compared(pairs: Sequence[Pair]) -> str:
    return _lines([f"{pair.old_id} gave {pair.old:.6g}, and {pair.new_id} gave {pair.new:.6g}" for pair in pairs[:4]])


def changed(software: Software, name: str, pairs: Sequence[Pair]) -> Exception:
    """`name` is of a hand-off, or of a request that only checks."""
    causes = "Has the software changed its units, its sign or its assumptions?"
    if software.economy:
        causes += (
            " Did it read each request's own scenario file, and the right simulation in it? Do any random numbers of "
            "its own follow from `seed`?"
        )
    return _error(
        software,
        f"The answers to {name} are refused. It repeats some earlier rows, and they got other values:{_compared(pairs)}"
        f"\n{causes} No result was made, and all answers are "
        f"in the store. Please {_remedy(software, 'these answers')}. If the earlier ones are wrong, correct those. If "
        f"the difference is only noise, {_vouching(software, [name])}",
    )


def mixed(software: Software, name: str, pairs: Sequence[Pair]) -> Exception:
    return _error(
        software,
        f"The answers to {name} are refused. A part of them is out of line with the rest, and some rows got other "
        f"values when they were asked for again:{_compared(pairs)}\nIs that part from a run with other units, another "
        "sign or other assumptions? No result was made, and all answers are in the store. Please "
        f"{_remedy(software, 'the wrong part')}. If the difference is only noise, {_vouching(software, [name])}",
    )


def disagreement(software: Software, key: str, how: str) -> Exception:
    return InputError(
        f"The software's answers {how} model.{key}. Both must be own funds, in one unit and with the signs of "
        "model.items. No result was made, and all answers are in the store. Correct the answers, or change "
        f"model.{key} and name a new store. If both are right, {_vouching(software, [key])}"
    )
