"""What a first page holds, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass

from scrflow.pipeline.results.sections.numbers import Ends, RatioRounding, Rounding


@dataclass(frozen=True)
class SummaryLine:
    label: str
    value: float | None
    """Unrounded, as the interval is. A ratio is a fraction."""
    interval: Ends
    figure: str
    """The value as the page shows it."""
    remark: str
    """The interval as the page shows it, or why there is none."""
    is_ratio: bool = False

    @classmethod
    def of(
        cls, label: str, value: float, interval: Ends, rule: Rounding | RatioRounding, name: str = "95% interval"
    ) -> "SummaryLine":
        remark = "{} {} to {}".format(name, *rule.ends(value, interval)) if interval else ""
        return cls(label, value, interval, rule(value, interval), remark, isinstance(rule, RatioRounding))


@dataclass(frozen=True)
class WaterfallBar:
    name: str
    amount: float
    is_total: bool = False
    """A total stands on zero, and a step on the end of the bar before it."""
    interval: Ends = None
    """Of the amount."""


@dataclass(frozen=True)
class ShownBar:
    name: str
    amount: float
    figure: str
    is_total: bool
    left: float
    width: float
    """As `left` is, a share of the span of all the bars."""
    interval: Ends


@dataclass(frozen=True, kw_only=True)
class PageHead:
    """All of a page but its chapters."""

    kind: str
    """What sort of report it is."""
    title: str
    """The entity, if the job names one."""
    run: str
    facts: Sequence[tuple[str, str]] = ()
    """The date and the currency, each with its label."""
    lines: Sequence[SummaryLine]
    """The main figure comes first."""
    cautions: Sequence[str] = ()
    """Why these are not the figures that a reader would take them for."""
    waterfall_title: str = ""
    waterfall: Sequence[ShownBar] = ()
    sentences: Sequence[str] = ()
    left_out: Sequence[tuple[str, str]] = ()
    """Each with what that means."""
    warnings: Sequence[str]
    advice: Sequence[str]
    source: str
