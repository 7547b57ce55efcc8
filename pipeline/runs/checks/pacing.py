"""Sizes a trial by the clock, so that it is short however slow the model is."""

import math
import time
from collections.abc import Callable

_GROWTH = 4
_PATIENCE = 6
_LONGEST_SECONDS = 3.0


def paced(attempt: Callable[[int], object], most: int, allowance: float, enough: int = 1) -> int:
    """Attempts ever larger sizes, from 1, for about `allowance` seconds, and returns the last.

    It goes on for longer while the time grows more slowly than the size, as such calls are mostly overhead, or if
    a few seconds would reach the size that is `enough`.
    """
    size, spent, before, least = 1, 0.0, None, math.inf
    while True:
        started = time.perf_counter()
        attempt(size)
        seconds = time.perf_counter() - started
        spent, least = spent + seconds, min(least, seconds / size)
        is_flat = before is None or seconds < 2.5 * before
        expected = seconds + _GROWTH * max(seconds - (before or seconds), 0.0)
        is_late = spent + expected > allowance * (_PATIENCE if is_flat else 1)
        is_within_reach = size < enough and enough * least <= _LONGEST_SECONDS
        if size >= most or (is_late and not is_within_reach):
            return size
        size, before = min(size * _GROWTH, most), seconds
