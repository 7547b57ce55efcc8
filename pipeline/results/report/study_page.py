"""The page about a study's store: how far a job's figure moves from seed to seed. It runs no model code."""

import functools
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from scrflow.pipeline.results.report.chapters import Chapter, PlannedPlot
from scrflow.pipeline.results.report.head import PageHead, SummaryLine
from scrflow.pipeline.results.report.study_plots import MOST_SEEDS, SeedFigures, seeds
from scrflow.pipeline.results.report.tables import PageTable
from scrflow.pipeline.results.sections import Section
from scrflow.pipeline.results.sections.numbers import Rounding, formatter
from scrflow.pipeline.schema.values import from_json, readable
from scrflow.storage.store.hidden import hide
from scrflow.storage.store.manifest import REFERENCES
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import Z95, t95
from scrflow.tasks.stage import BlockValues, Stage

_ARTICLES = "Directive 2009/138/EC, Article 124; Delegated Regulation 2015/35, Articles 229(g) and 242"
_MOST_PLOTTED, _SHOWN_SEEDS = 12, 30


def _keys(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _job(stage: Stage) -> dict[str, Any]:
    return {key: hide(key, value) for key, value in _keys(readable(from_json(stage.design["job"])))}


def _names(jobs: list[dict[str, Any]]) -> list[str]:
    """By the keys that all cases have and that differ. Another method brings other keys, which follow from it."""
    varied = [
        key for key in jobs[0] if all(key in job for job in jobs) and any(job[key] != jobs[0][key] for job in jobs)
    ]
    return [
        ", ".join(f"{key} = {json.dumps(job[key], ensure_ascii=False)}" for key in varied) or "the job" for job in jobs
    ]


@dataclass(frozen=True)
class _StudyCase:
    name: str
    job: dict[str, Any]
    figures: SeedFigures
    warned: int

    @classmethod
    def of(cls, store: RunStore, stage: Stage, name: str) -> "_StudyCase":
        rows = []
        for _, found in store.blocks(stage).read(list(store.wanted_blocks(stage))):
            if not isinstance(found, BlockValues):
                raise InputError(
                    f"The study in {store.files.location} has not finished, or is damaged. Repeat its `scrflow study` "
                    "command, which computes only what is missing."
                )
            rows.append(found.values[:, 0])
        columns, job = dict(zip(stage.policies, np.vstack(rows).T, strict=True)), _job(stage)
        truth = store.manifest.decisions.get(REFERENCES, {}).get(stage.name)
        figures = SeedFigures(job["seed"], columns["estimate"], columns["low"], columns["high"], truth)
        return cls(name, job, figures, int(columns["warned"].sum()))

    @property
    def count(self) -> int:
        return len(self.figures.estimates)

    @property
    def deviation(self) -> float:
        return float(self.figures.estimates.std(ddof=1))

    @property
    def half_width(self) -> float | None:
        """The root mean square, as the deviation is."""
        own = self.figures
        return float(np.sqrt(np.mean((own.highs - own.lows) ** 2)) / 2) if own.has_intervals else None

    @property
    def spread_ratio(self) -> tuple[float, float, float] | None:
        """The half-width that the spread calls for, over that of the intervals, with its own 95% interval."""
        if not self.half_width:
            return None
        ratio, degrees = Z95 * self.deviation / self.half_width, self.count - 1
        low, high = (ratio * math.sqrt(degrees / chdtri(degrees, chance)) for chance in (0.025, 0.975))
        return ratio, low, high

    @property
    def covered(self) -> int | None:
        own = self.figures
        if own.truth is None or not own.has_intervals:
            return None
        return int(np.count_nonzero((own.lows <= own.truth) & (own.truth <= own.highs)))

    @property
    def verdict(self) -> str:
        text = f"Over {self.count:,} seeds the figure has a standard deviation of {self.deviation:.3g}."
        if ratio := self.spread_ratio:
            text += " That is more than its intervals allow for." if ratio[1] > 1 else " Its intervals allow for that."
        if self.covered is not None:
            text += f" They hold the true value in {self.covered:,} of {self.count:,}."
        return text


def _stability(cases: list[_StudyCase]) -> Section:
    number = formatter(max(float(np.abs(case.figures.estimates).max()) for case in cases))
    rows = [
        [c.name, c.count, float(c.figures.estimates.mean()), c.deviation, c.half_width, *(c.spread_ratio or [None] * 3)]
        for c in cases
    ]
    return Section(
        "Spread over seeds",
        ["case", "seeds", "mean", "standard deviation", "half-width", "spread ratio", "95% from", "to"],
        rows,
        [str, "{:,}".format, *[number] * 3, *["{:.2f}".format] * 3],
        "The spread ratio is 1.96 standard deviations over the usual half-width. Near 1 the intervals match the "
        "spread. Below 1 they are wider, as they are when they also allow for a bias. Above 1 they are too narrow.",
    )


def _accuracy(cases: list[_StudyCase]) -> Iterator[Section]:
    rows: list[list[Any]] = []
    for case in cases:
        if (truth := case.figures.truth) is not None:
            bias, margin = float(case.figures.estimates.mean() - truth), t95(case.count - 1) * case.deviation
            margin /= math.sqrt(case.count)
            coverage = None if case.covered is None else case.covered / case.count
            rows.append([case.name, truth, bias, bias - margin, bias + margin, coverage])
    if rows:
        yield Section(
            "Against the true value",
            ["case", "true value", "bias", "95% from", "to", "coverage"],
            rows,
            [str, *[formatter(max(abs(row[1]) for row in rows))] * 4, "{:.1%}".format],
            "The true value is the model's closed form, or the study's --reference. Coverage is the share of the "
            "seeds whose interval holds it, and should be about 95% or more.",
        )


def _each_seed(cases: list[_StudyCase]) -> Section:
    rows = [
        [case.name, case.figures.first_seed + i, *(None if math.isnan(x) else x for x in own)]
        for case in cases
        for i, own in enumerate(np.column_stack(case.figures[1:4]).tolist())
    ]
    number = formatter(max(float(np.abs(case.figures.estimates).max()) for case in cases))
    return Section("Each seed", ["case", "seed", "figure", "95% from", "to"], rows, [str, str, *[number] * 3])


def _chapters(cases: list[_StudyCase]) -> list[Chapter]:
    caption = f"each seed's figure with its 95% interval, for up to {MOST_SEEDS} seeds."
    plots = [
        PlannedPlot(f"seeds_{i + 1}", f"For {case.name}: {caption}", functools.partial(seeds, case.figures))
        for i, case in enumerate(cases[:_MOST_PLOTTED])
    ]
    tables = [PageTable.of(section) for section in (_stability(cases), *_accuracy(cases))]
    about = (
        "Each case is the whole job, run again with one seed after another. Only the random numbers differ. The figure "
        "is the SCR before add-ons and tax, or under method mean the mean."
    )
    return [
        Chapter("Stability over seeds", [about], [], tables, articles=_ARTICLES),
        Chapter("Each seed", [], plots, [PageTable.of(_each_seed(cases), _SHOWN_SEEDS)], articles=_ARTICLES),
    ]


def contents(store: RunStore) -> tuple[PageHead, list[Chapter]]:
    """Of the cases that the store's last study asked for."""
    if not (stages := [stage for stage in store.stages() if store.manifest.wanted.get(stage.name)]):
        raise InputError(f"The study in {store.files.location} has not begun. Repeat its `scrflow study` command.")
    names = _names(list(map(_job, stages)))
    cases = [_StudyCase.of(store, stage, name) for stage, name in zip(stages, names, strict=True)]
    first, lines = cases[0], []
    if len(cases) == 1:
        mean, margin = float(first.figures.estimates.mean()), t95(first.count - 1) * first.deviation / first.count**0.5
        ends = mean - margin, mean + margin
        lines = [SummaryLine.of("Mean over seeds", mean, ends, Rounding.around(mean, ends))]
        lines.append(SummaryLine("Standard deviation", first.deviation, None, f"{first.deviation:,.3g}", "of one run"))
    lines.append(
        SummaryLine(
            "Seeds", first.count, None, f"{first.count:,}", f"in each of {len(cases):,} cases" if len(cases) > 1 else ""
        )
    )
    left_out = [("Model error", "All seeds share the model and its parameters.")]
    if any(case.figures.truth is None for case in cases):
        left_out.append(("Bias", "Where no true value is known, an error that all seeds share does not show."))
    head = PageHead(
        kind="Study over seeds",
        title="Stability over seeds",
        run=f"{first.job.get('model.name') or first.job.get('model.factory')}",
        lines=lines,
        sentences=[c.verdict if len(cases) == 1 else f"With {c.name}: {c.verdict}" for c in cases[:_MOST_PLOTTED]],
        left_out=left_out,
        warnings=[
            f"For {case.name}, {case.warned:,} of {case.count:,} runs gave warnings. `scrflow run` shows them."
            for case in cases
            if case.warned
        ],
        advice=[],
        source=f"the store {store.files.location}",
    )
    return head, _chapters(cases)
