"""What the user is told of answers that are not believed, and what to do about them."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from scrflow.tasks.contract.software import Software
from scrflow.tasks.errors import InputError, RunError

_MOST_SHOWN = 10


class Doubt(NamedTuple):
    id: str
    value: float
    expected: float
    again: float | None


class Pair(NamedTuple):
    """Two rows that asked the same."""

    old_id: str
    old: float
    new_id: str
    new: float


def _lines(lines: Sequence[str]) -> str:
    more = [f"and {len(lines) - _MOST_SHOWN:,} more"] if len(lines) > _MOST_SHOWN else []
    return "".join(f"\n  {line}" for line in [*lines[:_MOST_SHOWN], *more])


def _error(software: Software, text: str) -> Exception:
    """As for other faults: a person's file is bad input, and a program's answer a failure of the run."""
    return InputError(text) if software.exchange else RunError(text)


def _remedy(software: Software, what: str) -> str:
    if software.exchange:
        return f"correct {what} in the results file, and run again"
    return f"mend the program and run again, which asks for {what} anew, or give their values by model.corrections"


def _vouching(software: Software, names: Sequence[str]) -> str:
    return f"say so under [model] or with --set:\n  vouched = {json.dumps([*sorted(software.vouched), *names])}"


def unusual(values: Mapping[str, float], *, is_file: bool) -> str:
    """Why the rows with these ids are asked for again."""
    if is_file:
        return f'The file that answered "{next(iter(values))}" is out of line with the others'
    shown = ", ".join(f'"{own}" ({value:.6g})' for own, value in list(values.items())[:3])
    more = f" and {len(values) - 3:,} more" if len(values) > 3 else ""
    return f"Some values stand apart from the others, and may be true rare losses or faults: {shown}{more}"


def doubted(software: Software, doubts: Sequence[Doubt], item: str | None) -> Exception:
    lines = [
        f"{doubt.id}: {doubt.value:.9g}, where about {doubt.expected:.4g} was expected"
        + ("" if doubt.again is None else f"; asked again, {doubt.again:.9g}")
        for doubt in doubts
    ]
    one_of_each = list({doubt.value: doubt.id for doubt in reversed(doubts)}.values())[::-1]
    column = f' in column "{item}"' if item else ""
    return _error(
        software,
        f"The software's values{column} for {len(doubts):,} row(s) look wrong, and asking again did not settle it. A "
        f"true loss comes back, and moves when the scenario does.{_lines(lines)}\nNo result was made, and all answers "
        f"are in the store. If these are faults, {_remedy(software, 'these rows')}. If the software cannot value such "
        "states, narrow the drivers' `range` in a new store. If they are true, "
        f"{_vouching(software, one_of_each[:_MOST_SHOWN])}",
    )


def changed(software: Software, name: str, pairs: Sequence[Pair], *, is_earlier_at_fault: bool) -> Exception:
    """`name` is of the hand-off or the request that is refused."""
    lines = [f"{pair.old_id} gave {pair.old:.6g}, and {pair.new_id} gave {pair.new:.6g}" for pair in pairs[:4]]
    old, new = (np.array([getattr(pair, part) for pair in pairs]) for part in ("old", "new"))
    ratio = np.sign(np.sign(old) @ np.sign(new) + 0.5) * np.median(np.abs(new)) / (np.median(np.abs(old)) or 1.0)
    otherwise = "" if is_earlier_at_fault else " If the earlier answers are the wrong ones, correct those."
    return _error(
        software,
        f"The answers to {name} are refused. Rows that asked the same got other values, the later ones about "
        f"{ratio:.3g} times the earlier:{_lines(lines)}\nHas the software changed its units, its sign or its "
        f"assumptions? No result was made, and all answers are in the store. Please {_remedy(software, 'its rows')}."
        f"{otherwise} If the difference is only noise, {_vouching(software, [name])}",
    )


def other_level(software: Software, key: str, stated: float, found: float) -> Exception:
    return InputError(
        f"The software's answers put the base scenario at about {found:.4g}, and model.{key} puts it at {stated:.6g}. "
        "Both must be own funds, in one unit and with the signs of model.items. No result was made, and all answers "
        f"are in the store. Correct the answers, or change model.{key} and name a new store. If both are right, "
        f"{_vouching(software, [key])}"
    )
