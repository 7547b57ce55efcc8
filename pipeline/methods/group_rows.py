"""Arranges a split of the SCR as the result's `balance_sheet` and `groups`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from scrflow.pipeline.methods.findings import BalanceSheetRow, Findings, GroupRow
from scrflow.tasks.arrays import Floats, Integers
from scrflow.tasks.estimate import Estimate, jackknife_half_width
from scrflow.tasks.items import Line

GROUP_LIMIT = 10_000
"""The most groups that a result lists. Those that contribute least then share a last row."""

NO_FUND = "(in no fund)"

Found = TypeVar("Found", bound=Findings)


class GroupFigures(NamedTuple):
    """The places of a `policy` axis. If they are `lines`, every amount is times its line's weight.

    Attributes:
        figures: (3, group): the contributions to the SCR and to the shortfall, and the values today.
        slopes: (2, group): how the contributions move with the SCR and with the shortfall.
        leave_outs: (set, 3, group) for each source of noise: how the figures change without one of its sets.
        misfits: As in `Allocated`.
        is_today_known: If not, the values today only have the right sum, and the contributions are off by as much.
        means: (group,): the values at the horizon, over all scenarios.
    """

    names: tuple[str, ...]
    lines: tuple[Line, ...]
    figures: Floats
    slopes: Floats
    leave_outs: list[Floats]
    misfits: Floats
    is_today_known: bool = True
    means: Floats | None = None

    def joined(self, names: Sequence[str], places: Integers) -> "GroupFigures":
        """With each group added to the one of these `names` that its place gives."""

        def summed(amounts: Floats) -> Floats:
            sums = np.zeros((*amounts.shape[:-1], len(names)))
            np.add.at(sums.T, places, amounts.T)
            return sums

        means, leave_outs = None if self.means is None else summed(self.means), list(map(summed, self.leave_outs))
        figures, slopes, misfits = map(summed, (self.figures, self.slopes, self.misfits))
        return GroupFigures(tuple(names), (), figures, slopes, leave_outs, misfits, means=means)

    @property
    def biases(self) -> list[float]:
        """Of the contributions to the SCR: as much of each one's misfit as stands out from its standard error."""
        variances = (len(self.misfits) - 2) * self.misfits[1:].var(axis=0)
        return list(np.copysign(np.sqrt(np.maximum(self.misfits[0] ** 2 - variances, 0)), self.misfits[0]).tolist())

    def half_widths(self, weights: Sequence[float]) -> list[float]:
        """From its own noise, for each group's sum of its three figures with these weights."""
        noises = [jackknife_half_width(np.tensordot(own, weights, (1, 0))) for own in self.leave_outs]
        return list(np.linalg.norm(noises, axis=0).tolist())

    def estimates(self, row: int, whole: Estimate) -> list[Estimate]:
        """Of a row of contributions. Each has its part of the whole's error, and its own noise."""
        own = zip(self.figures[row].tolist(), self.slopes[row].tolist(), self.half_widths(np.eye(3)[row]), strict=True)
        found = [whole.part(value, slope).with_noise(noise) for value, slope, noise in own]
        return found if row else [replace(one, bias=bias) for one, bias in zip(found, self.biases, strict=True)]


def _at_most_limit(groups: GroupFigures) -> GroupFigures:
    if len(groups.names) <= GROUP_LIMIT:
        return groups
    kept = np.sort(np.argsort(-np.abs(groups.figures[1]), kind="stable")[:GROUP_LIMIT])
    places = np.full(len(groups.names), GROUP_LIMIT)
    places[kept] = np.arange(GROUP_LIMIT)
    return groups.joined([*(groups.names[i] for i in kept), f"the other {len(places) - GROUP_LIMIT:,}"], places)


def _funds(groups: GroupFigures) -> GroupFigures | None:
    funds = {fund: place for place, fund in enumerate(dict.fromkeys(line.fund for line in groups.lines))}
    if list(funds) == [None] or not groups.is_today_known:
        return None
    places = np.array([funds[line.fund] for line in groups.lines])
    return groups.joined([NO_FUND if fund is None else fund for fund in funds], places)


def _group_rows(groups: GroupFigures, scr: Estimate, shortfall: Estimate) -> list[GroupRow]:
    pairs = zip(groups.estimates(0, scr), groups.estimates(1, shortfall), strict=True)
    return [
        GroupRow(
            name=groups.names[i],
            value0=float(groups.figures[2, i]),
            mean_value=None if groups.means is None else float(groups.means[i]),
            scr=var.value,
            interval=list(var.interval),
            expected_shortfall=beyond.value,
            expected_shortfall_interval=list(beyond.interval),
        )
        for i, (var, beyond) in enumerate(pairs)
    ]


def _balance_sheet(groups: GroupFigures, scr: Estimate) -> list[BalanceSheetRow]:
    rows, is_known = [], groups.is_today_known
    of_today, of_later = groups.half_widths([0, 0, 1]), groups.half_widths([-1, 0, 1])
    for i, ((item, fund, weight), part) in enumerate(zip(groups.lines, groups.estimates(0, scr), strict=True)):
        value = float(groups.figures[2, i]) / weight + 0.0  # never -0
        today = Estimate(value, value, value).with_noise(of_today[i] / weight)
        later = scr.part(value - part.value / weight, -float(groups.slopes[0, i]) / weight)
        later = replace(later.with_noise(of_later[i] / weight), bias=-part.bias / weight)
        rows.append(
            BalanceSheetRow(
                item=item,
                fund=fund,
                weight=weight,
                today=today.value if is_known else None,
                today_interval=list(today.interval) if is_known else None,
                at_scr=later.value,
                at_scr_interval=list(later.interval),
                contribution=part.value if is_known else None,
                contribution_interval=list(part.interval) if is_known else None,
            )
        )
    return rows


class Contributions(NamedTuple):
    groups: GroupFigures | None = None
    value_distribution: dict[str, float] | None = None

    def added_to(self, findings: Found) -> Found:
        findings = replace(findings, value_distribution=self.value_distribution)
        if self.groups is None:
            return findings
        assert findings.scr is not None and findings.interval
        assert findings.expected_shortfall is not None and findings.expected_shortfall_interval
        scr = Estimate(findings.scr, *findings.interval)
        shortfall = Estimate(findings.expected_shortfall, *findings.expected_shortfall_interval)
        groups = _funds(self.groups) if self.groups.lines else _at_most_limit(self.groups)
        return replace(
            findings,
            groups=groups and _group_rows(groups, scr, shortfall),
            balance_sheet=_balance_sheet(self.groups, scr) if self.groups.lines else None,
        )
