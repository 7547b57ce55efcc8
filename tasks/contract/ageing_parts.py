"""The parts of a model that ages: whether it has them all, and whether `years`, `start` and a step are sound."""

import inspect
import math
import operator
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from scrflow.tasks.arrays import Floats
from scrflow.tasks.contract.call import Call
from scrflow.tasks.errors import ModelError
from scrflow.tasks.stage import EXTRA

DISCOUNT, CASH_FLOW = "discount", "cash_flow"
YEAR_LIMIT, ENTRY_LIMIT = 150, 100
CONTRACT = (
    "A model that ages has `years`, `start`, step(state, z, year, pricing=False) with `outer_dimension`, and "
    "inner(state, z, year) with `inner_dimension`."
)

Entries: TypeAlias = dict[str, Floats]
"""A state, with each entry (n,)."""

Parts: TypeAlias = Callable[[str], Any]
"""A model's own attribute of a name, or None."""


def accepts(method: Any, count: int, *keywords: str) -> bool:
    """Whether it can be called with so many arguments, and these by name."""
    try:
        inspect.signature(method).bind(*range(count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    except ValueError:  # compiled code may not say
        return True
    return True


def has_parameter(method: Any, name: str) -> bool:
    try:
        return name in inspect.signature(method).parameters
    except (TypeError, ValueError):
        return False


def needs_year(inner: Any) -> bool:
    return accepts(inner, 3) and not accepts(inner, 2)


def what_it_lacks(own: Parts) -> str | None:
    """Why a model does not age, in words that follow its name. None if it does."""
    step, inner = own("step"), own("inner")
    # A one-year model may use these names for other things, so then only the contract's own words count.
    is_one_year = accepts(inner, 2) and any(own(part) is not None for part in ("outer", "driver_space"))
    takes_all = accepts(inner, 3, "any_keyword") and accepts(inner, 4) and not is_one_year
    if not callable(step):
        return "has no method step()"
    if not callable(inner):
        return "has no method inner()"
    if not accepts(step, 3, "pricing") or (is_one_year and not has_parameter(step, "pricing")):
        return "has a step() that does not take `state`, `z`, `year` and `pricing`"
    if not (needs_year(inner) or takes_all or (has_parameter(inner, "year") and accepts(inner, 3))):
        return "has an inner() that does not take `year` as its third argument"
    missing = [part for part in ("start", "years", "outer_dimension", "inner_dimension") if own(part) is None]
    return f"has no `{missing[0]}`" if missing else None


def read_years(model: str, found: object) -> int:
    if isinstance(found, bool) or not isinstance(found, int | np.integer) or not 1 <= found <= YEAR_LIMIT:
        raise ModelError(
            f"{model}.years must be the length of the run-off, a whole number from 1 to {YEAR_LIMIT}; found {found!r}."
        )
    return operator.index(found)


def read_start(model: str, found: Any) -> dict[str, float]:
    is_sound = isinstance(found, Mapping) and all(
        isinstance(name, str) and name and not name.startswith(EXTRA) and isinstance(x, Real) and math.isfinite(x)
        for name, x in found.items()
    )
    if not is_sound or not 1 <= len(found) <= ENTRY_LIMIT:
        raise ModelError(
            f'{model}.start must be the state today, as in {{"fund": 100.0}}, with up to {ENTRY_LIMIT} finite '
            f"numbers; found {found!r}."
        )
    if found.get(DISCOUNT, 1) != 1:
        raise ModelError(f"{model}.start has a `discount` of {found[DISCOUNT]!r}. Today's is 1.")
    return {name: float(value) for name, value in found.items()}


def stepped(call: Call, entries: Mapping[str, object], year: int, *, pricing: bool = False) -> Entries:
    """The result of a call of `step`, which must have just these entries."""
    found, count = call.result(), len(call.scenarios)
    when = f"in year {year}, under pricing" if pricing else f"in year {year}"
    if not isinstance(found, Mapping):
        raise call.fault(f"returned {type(found).__name__}, not a dictionary with the entries of `start`")
    if lost := [name for name in entries if name not in found]:
        raise call.fault(f"lost the entry {lost[0]!r} of the state {when}. Return all that `start` has")
    if gained := [name for name in found if name not in entries]:
        raise call.fault(f"returned {gained[0]!r} {when}, which `start` lacks. Give it a value there")
    after = {}
    for name in entries:
        is_number = isinstance(found[name], Real) or getattr(found[name], "shape", None) == ()
        label = f" as {name!r} {when}"
        array = call.array(np.full(count, found[name]) if is_number else found[name], (count,), label)
        call.require_finite(array, label)
        after[name] = array.astype(np.float64, copy=False)
    if DISCOUNT in after and after[DISCOUNT].min() <= 0:
        raise call.fault(f"returned a `discount` that is not above 0 {when}", int(after[DISCOUNT].argmin()))
    return after
