"""Collects what a user's model reads through our readers while it is being built."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import NamedTuple


class Reading(NamedTuple):
    path: str
    data: bytes
    echo: list[str]


_readings: contextvars.ContextVar[list[Reading]] = contextvars.ContextVar("readings")


def note(reading: Reading) -> None:
    if reading not in (found := _readings.get([])):  # a model may be built more than once
        found.append(reading)


@contextlib.contextmanager
def readings() -> Iterator[list[Reading]]:
    found: list[Reading] = []
    token = _readings.set(found)
    try:
        yield found
    finally:
        _readings.reset(token)
