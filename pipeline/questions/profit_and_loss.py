"""Own funds as they really were after a move, against the model's: `unexplained` and `percentile` in `what_if`."""

from collections.abc import Sequence

from scrflow.pipeline.methods.findings import Findings, WhatIfRow
from scrflow.pipeline.methods.percentiles import chance_of_at_most
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.questions.solvency import adjustments_of, require_own_funds
from scrflow.pipeline.schema.what_if import Move
from scrflow.tasks.capital.measures import Figure
from scrflow.tasks.errors import InputError

_KEY = "method.what_if.moves"
_PLAIN_FACTOR, _DOUBTFUL_FACTOR = 300, 30  # units differ by 1,000 or more, and own funds may have tripled meanwhile
_SAME_BASIS = "Give them in the model's units, as levels and not changes, and after any risk margin."


def _are_out_by(factor: float, actuals: Sequence[float], close: float) -> bool:
    """Whether all are so many times larger than the close's own funds, or all so many times smaller."""
    sizes = [abs(actual) for actual in actuals if actual]
    return bool(sizes and close) and (min(sizes) > factor * abs(close) or factor * max(sizes) < abs(close))


def check_actuals(problem: Problem, moves: Sequence[Move], risk_margin: float) -> None:
    if not (actuals := [move.own_funds for move in moves if move.own_funds is not None]):
        return
    require_own_funds(problem, f"{_KEY}: actual own funds are compared with those at the close")
    if (before_margin := problem.early_own_funds) is None:
        return
    close = before_margin - risk_margin
    if _are_out_by(_PLAIN_FACTOR, actuals, close) and _are_out_by(_PLAIN_FACTOR, actuals, before_margin):
        raise InputError(
            f"{_KEY}: own funds are {close:,.6g} at the close, and the first actual ones are {actuals[0]:,.6g}. All "
            f"differ by a factor of over {_PLAIN_FACTOR}, so they seem to be in other units. {_SAME_BASIS}"
        )


def with_actual(row: WhatIfRow, actual: float, before_margin: Figure, close: Findings) -> WhatIfRow:
    """`before_margin` are the modelled own funds after the move.

    Both changes start from the close, so their difference is that of the two levels.
    """
    assert close.own_funds is not None
    modelled = adjustments_of(close).own_funds(before_margin).estimate
    low, high = modelled.interval
    return row | {
        "actual_own_funds": actual,
        "unexplained": actual - modelled.value,
        "unexplained_interval": [actual - high, actual - low],
        "percentile": chance_of_at_most(close, close.own_funds - actual) if close.percentiles else None,
    }


def actuals_warnings(rows: Sequence[WhatIfRow], close: Findings) -> list[str]:
    """If the actual own funds seem not to be on the model's basis."""
    known = [(row["change"], row["actual_own_funds"], row["unexplained"]) for row in rows if "actual_own_funds" in row]
    if not known:
        return []
    assert close.own_funds is not None and close.scr is not None
    label, actual, unexplained = max(known, key=lambda own: abs(own[2] or 0.0))
    assert actual is not None and unexplained is not None
    is_out = _are_out_by(_DOUBTFUL_FACTOR, [own or 0.0 for _, own, _ in known], close.own_funds)
    if abs(unexplained) <= (0.1 if is_out else 1.0) * abs(close.scr):
        return []
    return [
        f"With {label}: actual own funds are {actual:,.6g}, and the model's are {actual - unexplained:,.6g}, against "
        f"an SCR of {close.scr:,.6g}. Check that the actual ones are on the same basis. {_SAME_BASIS}"
    ]
