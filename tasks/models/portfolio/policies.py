"""A portfolio's contracts, one array entry each."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.errors import InputError

TYPES = ("unit-linked", "term", "annuity")
UNIT_LINKED, TERM, ANNUITY = range(3)
SEXES = ("male", "female")
OLDEST = 120

_NUMBERS = ("type", "age", "sex", "term", "fund", "guarantee", "count")
_OWN_GROUPINGS = ("none", "policy", "type", "sex", "age", "term")


def pack_text(value: object) -> NDArray[np.uint8]:
    """As JSON in UTF-8, which needs no pickle and no padding."""
    return np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)


def unpack_text(packed: NDArray[Any]) -> Any:
    return json.loads(packed.tobytes())


@dataclass(frozen=True, eq=False)
class Groups:
    names: tuple[str, ...]
    index: Integers
    """Each policy's position in `names`."""


@dataclass(frozen=True, eq=False)
class Policies:
    type: Integers
    """Positions in TYPES."""
    age: Integers
    """Whole years, today."""
    sex: Integers
    """Positions in SEXES."""
    term: Floats
    """Years from today, in whole months. Infinite for annuities and whole-life cover."""
    fund: Floats
    """Of one contract, as is the guarantee."""
    guarantee: Floats
    count: Floats
    labels: Mapping[str, Groups] = field(default_factory=dict)
    """Columns of text by name: `id`, `group` and any other that results are grouped by."""

    def __len__(self) -> int:
        return len(self.type)

    def groups(self, by: str | None) -> Groups:
        """None means the column `group` if there is one."""
        by = by or ("group" if "group" in self.labels else "none")
        if by == "none":
            return Groups(("total",), np.zeros(len(self), dtype=np.int64))
        if by in ("policy", "id"):
            return self.labels.get("id") or Groups(tuple(map(str, range(1, len(self) + 1))), np.arange(len(self)))
        if by in self.labels:
            return self.labels[by]
        if by not in _OWN_GROUPINGS:
            known = ", ".join(f'"{name}"' for name in (*_OWN_GROUPINGS, *self.labels))
            raise InputError(f'model.group_by: the policies have no column "{by}". Choose one of {known}.')
        values, index = np.unique(getattr(self, by), return_inverse=True)
        if words := {"type": TYPES, "sex": SEXES}.get(by):
            return Groups(tuple(words[value] for value in values), index)
        return Groups(tuple(f"{value:g}" if value < np.inf else "life" for value in values), index)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        arrays = {name: getattr(self, name) for name in _NUMBERS}
        arrays["label_names"] = pack_text({column: groups.names for column, groups in self.labels.items()})
        return arrays | {f"label_{i}": groups.index for i, groups in enumerate(self.labels.values())}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Policies":
        names = unpack_text(arrays["label_names"])
        labels = {column: Groups(tuple(names[column]), arrays[f"label_{i}"]) for i, column in enumerate(names)}
        return cls(**{name: arrays[name] for name in _NUMBERS}, labels=labels)


def unit_policies(policies: Policies, chosen: Integers) -> Policies:
    """One contract with a fund of 1 for each of the chosen, under its own id."""
    ids = policies.groups("policy")
    fund = policies.fund[chosen]
    if (fund == 0).any():
        raise InputError("A policy with no fund cannot be scaled to a fund of 1. Choose among those that have one.")
    names: dict[str, None] = {}
    for place, i in enumerate(ids.index[chosen], 1):
        names[f"{ids.names[i]} (again, {place})" if ids.names[i] in names else ids.names[i]] = None
    labels = {"id": Groups(tuple(names), np.arange(len(chosen)))}
    kind, age, sex, term = (getattr(policies, name)[chosen] for name in ("type", "age", "sex", "term"))
    ones = np.ones(len(chosen))
    return Policies(kind, age, sex, term, ones, policies.guarantee[chosen] / fund, ones, labels)


def standard_policies(count: int = 10_000) -> Policies:
    """Ages 55 to 65, both sexes, terms 10 to 30 and the three types. The cycles are coprime, so all mixes occur."""
    i = np.arange(count)
    term = np.where(i % 3 == ANNUITY, np.inf, 10.0 + 5 * (i % 5))
    return Policies(i % 3, 55 + i % 11, i % 2, term, np.full(count, 100.0), np.full(count, 100.0), np.ones(count))
