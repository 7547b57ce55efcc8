"""The coordinator's dealings with the software: what the stages want, what is stored, and what is still to ask."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from scrflow.pipeline.methods.economy import with_economy
from scrflow.pipeline.methods.findings import BEYOND_RANGES, SCENARIO_FILE, Findings
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.runtime.dispatch import Dispatcher
from scrflow.pipeline.runtime.operations import WorkerContext
from scrflow.pipeline.runtime.outside.corrections import take_corrections
from scrflow.pipeline.runtime.outside.inheritance import inherited
from scrflow.pipeline.runtime.outside.review import Review
from scrflow.pipeline.runtime.outside.site import Site
from scrflow.pipeline.runtime.progress import Progress
from scrflow.storage.readers.tables.problems import listed
from scrflow.storage.store.manifest import CORRECTIONS_IN_USE, Superseded
from scrflow.storage.store.requests import CORRECTED, Ledger, Request
from scrflow.tasks.errors import InputError
from scrflow.tasks.items import Line
from scrflow.tasks.outside.answers import Answers, Inheritance, Waiting
from scrflow.tasks.outside.controls import ControlPortfolio
from scrflow.tasks.outside.layout import AnswerLayout, Breakdown
from scrflow.tasks.outside.rows import Rows, is_by_item, is_requested
from scrflow.tasks.stage import Block, BlockValues, Stage

WAITING = "waiting for answers"
"""The store's decision that says what is awaited, while a run waits."""

_INHERITED = "hand-offs before the correction"
_CONTROLS = "control variates"
_RUN = "name of the run in requests"
_LETTERS, _NAME_LENGTH = "bcdfghjkmnpqrstvwxz", 6  # no spreadsheet takes these for a number or a date
_IGNORES_SCENARIOS = (
    "The simulations of one scenario came back equal, so the software does not read the scenario file, or its value "
    "has no option in it. If it uses a file of its own for every row, that file's sampling error is in the SCR and not "
    "in the interval. Make it read the file that comes with each request."
)
_IGNORES_SEED = (
    "Rows of one scenario came back equal, so the software ignores `seed`. If it uses one file of risk-neutral "
    "scenarios for every row, that file's sampling error is in the SCR and not in the interval, and it is large when "
    "only the first `paths` of the file are used. Make it use the seed. Or have it value every row in full, and set "
    "model.deterministic = true."
)


def run_letters() -> str:
    """Next quarter's job may be the same to the letter, so only chance can tell its ids from these."""
    return "".join(secrets.choice(_LETTERS) for _ in range(_NAME_LENGTH))


class Services(Protocol):
    """Of the runner."""

    def save(self) -> None: ...

    def decide(self, name: str, choose: Callable[[], Any]) -> Any: ...

    def workers(self) -> Dispatcher: ...


class Desk(ABC):
    """Gives the waiting blocks their values. It stores each request and answer, and uses only answers that pass review.

    A subclass says how requests travel: `CommandDesk` runs a program, and `ExchangeDesk` turns to a person.
    """

    def __init__(
        self, context: WorkerContext, problem: Problem, site: Site, runner: Services, progress: Progress
    ) -> None:
        store, valuer = context.store, problem.valuer
        assert valuer.software is not None
        self._problem, self._software, self._limits = problem, valuer.software, valuer.limits
        self._store, self._runner, self._progress = store, runner, progress
        self._site, self.ledger = site, Ledger(store.files)
        self.answers, self._learnt = Answers(), 0
        self._waiting = Waiting(context.model, self._software, store.manifest.job["seed"], self.answers, self._write)
        self._take_stock()
        self._review = Review(self.ledger, problem)

    @abstractmethod
    def _collect(self, request: Request, site: Site) -> None:
        """Store any answers to it that have come while no run was there."""

    @abstractmethod
    def _hand_off(self, rows: Rows, site: Site) -> None:
        """Get answers to all of these rows into the store, or raise."""

    @abstractmethod
    def _send_check(self, request: Request, why: str, site: Site) -> None:
        """The same for a stored request that only checks earlier answers."""

    @abstractmethod
    def _finish(self, request: Request) -> None:
        """Wait for a request that no stage wants any more, if its answers may be on their way."""

    def _write(self, stage: Stage, block: Block, computed: BlockValues) -> None:
        self._store.blocks(stage).write(block, computed)

    def _take_stock(self) -> None:
        """Of the store, and of the answers that have come since it was last open."""
        self.ledger.refresh()
        if damage := self.ledger.damage:
            self._progress.say(f"{len(damage):,} stored request(s) or answer(s) are damaged, and will not be used.")
            self.ledger.discard_damage()
        site = self._site.with_versions(self.ledger)
        for request in [] if site.lost else list(self.ledger.requests.values()):
            self._collect(request, site)
        for name in self._software.corrections:
            if site.lost and not Path(name).expanduser().is_absolute():
                if all(answer.file != name for answer in self.ledger.answers):
                    raise InputError(site.lost)
            else:
                take_corrections(self.ledger, site.folder, name, self._software.vouched)
        self._store.manifest.decisions.pop(WAITING, None)

    def open(self) -> None:
        """Before any stage is started, since a correction makes stored blocks obsolete."""
        self._use_corrections()
        try:
            self._review.catch_up(self._check)
        finally:
            self._use_corrections()
        self._learn()

    def _corrections(self) -> int:
        """An answer is also overruled when another shows a fund that it lacks."""
        answers, whole = self.ledger.answers, self.ledger.breakdown
        outgrown = [own for own in answers if not own.breakdown.is_all_of(whole)]
        return sum(answer.replaces is not None for answer in answers) + len(outgrown)

    def _use_corrections(self) -> None:
        """The method's decisions stay, so the same rows are wanted, and no other answer is paid for again."""
        store, manifest = self._store, self._store.manifest
        if manifest.decisions.get(CORRECTIONS_IN_USE, 0) == self._corrections():
            return
        if manifest.result:
            self._progress.say("Some answers have been corrected, so the result is computed again from them all.")
            manifest.superseded.append(Superseded([CORRECTED], [], {}, manifest.job, manifest.result))
            manifest.result = None
        self._runner.save()
        for stage in filter(is_requested, store.live_stages().values()):
            for block in store.blocks(stage).recorded():
                store.blocks(stage).forget(block)
        manifest.decisions.pop(_CONTROLS, None)  # they may have been fitted to answers in other units
        manifest.decisions[CORRECTIONS_IN_USE] = self._corrections()
        self._runner.save()

    def _learn(self) -> None:
        due = range(self._learnt + 1, self._review.believed + 1)
        requests = [request for request in self.ledger.in_order() if request.own and request.hand_off in due]
        answered = [(request.own_rows, self.ledger.columns(request)[: request.own]) for request in requests]
        source = self._software.economy
        if answered and source and source.given.keys.control_variates:
            fitted = self._runner.decide(_CONTROLS, lambda: ControlPortfolio.fit(source, answered).document())
            controls = ControlPortfolio.from_document(fitted)
            answered = [(rows, controls.controlled(source, rows, columns)) for rows, columns in answered]
        for rows, columns in answered:
            self.answers.add(rows, columns)
        self._learnt = self._review.believed

    @property
    def _inherited_hand_offs(self) -> int:
        return int(self._store.manifest.decisions.get(_INHERITED, 0))

    @property
    def _inherited_rows(self) -> int:
        return sum(r.own for r in self.ledger.requests.values() if r.hand_off <= self._inherited_hand_offs)

    def inheritance(self) -> Inheritance | None:
        """A request that was issued before the correction is answered first."""
        manifest = self._store.manifest
        paid = {name for name, stage in manifest.stages.items() if is_requested(stage) and not is_by_item(stage)}
        parts = [part for part in manifest.superseded if paid.intersection(part.stages)]
        if not parts:
            return None
        last = manifest.decisions.setdefault(_INHERITED, self.ledger.last_hand_off)
        requests = [request for request in self.ledger.in_order() if request.own and request.hand_off <= last]
        for request in requests:
            self._finish(request)
        if self._review.believed < last:
            self._review.catch_up(self._check, is_all_in=True)
            self._learn()
        return inherited(self._store, parts[-1], requests, self._problem, self.answers)

    @property
    def _layout(self) -> AnswerLayout:
        """That of the store's requests, since the job may list the same items in another order by now."""
        return next((request.layout for request in self.ledger.requests.values()), AnswerLayout.of(self._software))

    def lines(self, stage: Stage) -> tuple[Line, ...]:
        """Of the balance sheet, if the answers make one. If the funds are not yet known, it waits for this stage."""
        if self._layout.by and not self._review.believed:
            self.settle(stage.name)
        return self._layout.lines(self.ledger.breakdown) if self._layout.items or self._layout.by else ()

    def _shortfall(self, request: Request) -> str:
        """If a stored answer to it does not count, since others have shown that it is incomplete."""
        whole = self.ledger.breakdown
        for answer in self.ledger.of(request):
            if not answer.breakdown.is_all_of(whole) and (rows := np.flatnonzero(~np.isnan(answer.values))).size:
                funds = answer.breakdown.lacks(whole)
                what = f"the fund {listed(funds, 8)}" if funds else f"some of the {whole.simulations:,} simulations"
                first = request.id_of(rows[0])
                return f'In {answer.file}, "{first}" and all other ids lack {what}, which other answers have.'
        return ""

    def add(self, stage: Stage, blocks: list[Block]) -> None:
        self._waiting.add(stage, blocks)

    def settle(self, name: str | None = None) -> None:
        """Finish the stage of this name, or all."""
        self._waiting.settle(name, self._ask)

    def _put(self, requests: list[Request]) -> None:
        """They are stored before anything is asked, and after the decisions that they rest on."""
        self._store.manifest.decisions.setdefault(CORRECTIONS_IN_USE, 0)
        self._runner.save()
        for request in requests:
            self.ledger.put_request(request)

    def _settled_breakdown(self) -> Breakdown:
        """Empty while nothing rests on the answers, which may then still show more funds."""
        stages = filter(is_requested, self._store.live_stages().values())
        is_settled = self._review.believed or any(self._store.blocks(stage).recorded() for stage in stages)
        return self.ledger.breakdown if is_settled else Breakdown()

    def _new_requests(self, parts: list[Rows], first_part: int) -> list[Request]:
        """Of the next hand-off. Each part has its scenarios in a random order."""
        run, hand_off = self._runner.decide(_RUN, run_letters), self.ledger.last_hand_off + 1
        drivers, settled = self._problem.drivers.names, self._settled_breakdown()
        has_scenarios = self._software.economy is not None
        requests = [
            Request(
                run,
                hand_off,
                part,
                drivers,
                rows,
                self._layout,
                is_mixed=True,
                breakdown=settled,
                has_scenarios=has_scenarios,
            )
            for part, rows in enumerate(parts, first_part)
        ]
        self._put(requests := self._review.with_repeats(requests))
        return requests

    def _unanswered(self, rows: Rows) -> Rows:
        """A hand-off that a failure cut short has answers that are not yet believed."""
        held = Answers()
        for request in self.ledger.requests.values():
            if request.hand_off > self._review.believed and request.own:
                held.add(request.own_rows, self.ledger.values(request)[: request.own, None])
        return rows.take(np.isnan(held.of(rows)))

    def _ask(self, rows: Rows) -> None:
        if limit := self._limits.passed_by(needed := len(self.answers) + len(rows) - self._inherited_rows):
            raise InputError(f"The run needs {needed:,} rows of the software, and {limit}. Ask for fewer.")
        self._hand_off(rows, self._site.cleared(self._software, self.ledger))
        self._review.catch_up(self._check, is_all_in=True)
        # No block has had the values that were replaced.
        self._store.manifest.decisions[CORRECTIONS_IN_USE] = self._corrections()
        self._learn()

    def _check(self, request: Request, why: str) -> None:
        site = self._site.cleared(self._software, self.ledger)
        if request.name not in self.ledger.requests:
            self._put([request])
        self._send_check(request, why, site)

    def _checking_paths(self) -> int:
        """Of the answered rows that only check others."""
        requests = self.ledger.requests.values()
        return sum(int((r.rows.paths * ~self.ledger.lacking(r))[r.own :].sum()) for r in requests if r.checks)

    @property
    def _seed_warnings(self) -> list[str]:
        if not self.answers.ignores_seed:
            return []
        return [_IGNORES_SCENARIOS if self._software.economy else _IGNORES_SEED]

    def _warnings(self) -> list[str]:
        causes = {"user": "were corrected by hand", "check": "proved wrong when asked for again, and were replaced"}
        ledger, warnings = self.ledger, []
        for by, cause in causes.items():
            rows = (
                (own, row) for own in ledger.in_order() for row in np.flatnonzero(ledger.replaced(own, by)).tolist()
            )
            if ids := [request.id_of(row) for request, row in rows]:
                warnings.append(f"The answers of {len(ids):,} row(s) {cause}: {listed(ids, 8)}. The report has both.")
        return warnings + self._site.warnings(self._software, ledger)

    def with_caveats(self, findings: Findings) -> Findings:
        """With the paths that the checks took, and with what the answers leave in doubt."""
        if source := self._software.economy:
            inputs = [request.rows.inputs for request in self.ledger.requests.values()]
            requested = np.concatenate([np.empty((0, len(source.space.base))), *inputs])
            fitted = self._store.manifest.decisions.get(_CONTROLS)
            controls = ControlPortfolio.from_document(fitted) if fitted else None
            findings = with_economy(findings, source, requested, controls, self._problem.seed)
        omits, warnings, advice = list(findings.interval_omits), findings.warnings + self._warnings(), findings.advice
        ignores_seed, is_deterministic = self.answers.ignores_seed, self._limits.is_deterministic
        if self._problem.valuer.range_warnings(self._problem.level):
            omits.append(BEYOND_RANGES)
        if ignores_seed:
            omits.append(SCENARIO_FILE)
            warnings += self._seed_warnings
        elif ignores_seed is None and not is_deterministic and findings.inner_paths:
            advice = [
                *advice,
                "No scenario was asked for in two rows, so nothing shows whether the software uses `seed`. If it has "
                "one scenario file for every row, that file's sampling error is not in the interval.",
            ]
        return replace(
            findings,
            interval_omits=omits,
            warnings=warnings,
            advice=advice,
            inner=None if is_deterministic else findings.inner,
            inner_paths=findings.inner_paths and findings.inner_paths + self._checking_paths(),
        )
