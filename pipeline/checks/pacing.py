"""Sizes a trial by the clock, so that it is short however slow the model is."""

import time
from collections.abc import Callable

_GROWTH = 4
_PATIENCE = 6


def paced(attempt: Callable[[int], object], first: int, most: int, allowance: float) -> tuple[int, float]:
    """Attempts ever larger sizes for about `allowance` seconds, and returns the last with its seconds.

    It goes on for longer while the time hardly grows with the size: small calls say little of such a model.
    """
    size, spent, before = min(first, most), 0.0, None
    while True:
        started = time.perf_counter()
        attempt(size)
        seconds = time.perf_counter() - started
        spent += seconds
        is_flat = before is None or seconds < 1.5 * before
        expected = seconds + _GROWTH * max(seconds - (before or seconds), 0.0)
        if size >= most or spent + expected > allowance * (_PATIENCE if is_flat else 1):
            return size, seconds
        size, before = min(size * _GROWTH, most), seconds
