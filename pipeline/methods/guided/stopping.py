"""When a guided run may stop on its tolerance.

A run that stops as soon as its interval is narrow stops most readily when chance has made the variance too small. So
the newest fifth of each kind of row is held back. The rest must meet the tolerance alone, and that fifth, which no
decision has seen, must then confirm it. Both parts go in one round, so to confirm takes no hand-off of its own.
"""

import math
from dataclasses import dataclass, replace

from scrflow.pipeline.methods.guided.plans import GuidedRound
from scrflow.tasks.guided.correction import FEWEST_EVENTS, Measured, measure
from scrflow.tasks.guided.curves import Curves

FRESH_SHARE = 0.2  # of the rows; it makes them a quarter more
_ENOUGH_EVENTS = 10  # a variance that rests on fewer is taken, for the tolerance, as if this many had been met
_NEGLIGIBLE = 0.1  # of the tolerance: so small an error need not be well known
_DOUBTED_GROWTH = 1.5  # of the rows, when no size can be foreseen at which a doubt would go


def _judged(rows: int) -> int:
    """Those that are not held back."""
    return math.ceil((1 - FRESH_SHARE) * rows)


def has_fresh_rows(rounds: list[GuidedRound]) -> bool:
    """Whether the held-back rows of each kind all came after the last look at that kind."""
    last = rounds[-1]
    own = [plan for plan in rounds if plan.generation == last.generation]
    return not any(
        _judged(last.aimed) < plan.aimed < last.aimed or _judged(last.survey) < plan.survey < last.survey
        for plan in own
    )


def with_fresh_rows(last: GuidedRound, plan: GuidedRound, budget: int) -> GuidedRound:
    """`plan` enlarges `last`. A kind of row that grows does so by all that is held back, if the budget allows."""

    def grown(held: int, wanted: int) -> int:
        return max(wanted, math.ceil(held / (1 - FRESH_SHARE))) if wanted > held else held

    larger = replace(plan, aimed=grown(last.aimed, plan.aimed), survey=grown(last.survey, plan.survey))
    spent = plan.spent + larger.paths - plan.paths
    return replace(larger, spent=spent) if spent <= budget else plan


def _counted(measured: Measured, of_today: float) -> float:
    """The VaR's half-width, as the tolerance takes it."""
    own = measured.var.half_width * math.sqrt(max(_ENOUGH_EVENTS / measured.events, 1))
    return max(math.hypot(own, of_today), measured.var.with_noise(of_today).half_width)


@dataclass(frozen=True)
class StopVerdict:
    doubts: dict[str, float]
    """As in a `Measurement`."""
    half_width: float
    """The VaR's, which the next round must bring within the tolerance."""
    least_growth: float = 1.0
    """Of both kinds of row in the next round, however small that half-width is."""


def judge(
    rounds: list[GuidedRound], curves: Curves, measured: Measured, *, of_today: float, allowed: float, stretch: float
) -> StopVerdict:
    """`curves` are the last generation's, and `measured` is what all its rows show.

    `of_today` is the half-width from today's value, `allowed` that of the tolerance (0 without one), and `stretch`
    the factor by which the interval is widened.
    """
    last, few = rounds[-1], f"Its variance rests on about {measured.events:.0f} scenarios."
    half_width = stretch * _counted(measured, of_today)
    if not allowed:
        return StopVerdict({few: half_width}, half_width)
    expected = math.hypot(half_width, stretch * math.hypot(*measured.errors[1:]) * math.sqrt(1 / (1 - FRESH_SHARE) - 1))
    if half_width > allowed:
        return StopVerdict({few: half_width}, expected)

    is_negligible = measured.var.half_width <= _NEGLIGIBLE * allowed or measured.curve.atom(curves.level)
    if measured.events < FEWEST_EVENTS and not is_negligible:
        return StopVerdict({few: math.inf}, expected, _DOUBTED_GROWTH)
    if not has_fresh_rows(rounds):
        return StopVerdict({"Too few fresh scenarios were valued to confirm it.": math.inf}, expected, _DOUBTED_GROWTH)

    rows = curves.rows.first(_judged(last.aimed), _judged(last.survey))
    before = measure(replace(curves, rows=rows), last.design.widest_scale)
    unconfirmed = "Fresh scenarios have not confirmed it:"
    # If the error without them were just what is allowed, they would move the VaR further once in twenty runs.
    if (move := abs(measured.var.value - before.var.value)) > math.sqrt(FRESH_SHARE) * allowed:
        return StopVerdict({f"{unconfirmed} they moved the SCR by {move:.3g}.": math.inf}, expected, _DOUBTED_GROWTH)
    without = stretch * _counted(before, of_today)
    reason = f"{unconfirmed} it must first hold without the newest fifth of the scenarios."
    return StopVerdict({reason: without}, max(expected, without))
