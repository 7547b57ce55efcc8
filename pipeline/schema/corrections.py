"""Corrections to the numerics, each with the jobs that it touches.

Any change to the numbers that a block holds, or to how a method plans, needs an entry here. A store that lacks
a correction which touches its job has the affected stages computed again. Every other store resumes to the bit.
"""

import pkgutil
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from scrflow.storage.readers.samples.items import items_line, names_a_liability
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.errors import InputError
from scrflow.tasks.models import BUILT_IN
from scrflow.tasks.stored import Document


def wrong_tail(model: Document) -> str | None:
    """What the reader of a store must know, if its [model] table took a liability for own funds."""
    fitting = model.get("fitting")
    column = fitting.get("value_column") if isinstance(fitting, dict) else None
    if not isinstance(column, str) or model.get("items") or not names_a_liability(column):
        return None
    return (
        f'This store took the column "{column}" for own funds. If it is a liability, its SCR is that of the wrong '
        f"tail, in which the liability falls. Do not rely on it: run the job into a new store, with "
        f"{items_line(column)} in place of value_column."
    )


@dataclass(frozen=True)
class ModelCode:
    """What is known of a user's model beyond its job, with none of it run."""

    read_inputs: Callable[[], Mapping[str, bytes]]
    answers: Collection[str]
    """The names of the model's sample results."""

    @classmethod
    def of(cls, store: RunStore) -> "ModelCode":
        return cls(store.inputs, store.manifest.answers)

    def mentions(self, word: bytes) -> bool:
        try:
            return any(word in data for name, data in self.read_inputs().items() if name.endswith(".py"))
        except InputError:  # a damaged store still shows its result, and is mended before it is computed on
            return False


@dataclass(frozen=True)
class Correction:
    """A change to scrflow's numbers, by which a store from before it is told apart and brought up to date."""

    name: str
    """Stores record it, so it never changes."""
    touches: Callable[[Document], bool]
    """It takes a job's tables, which in a store of format 1 or 2 can lack a key."""
    reason: str
    """What was wrong before it, in a sentence or two for the user."""
    unaffected: str | None = None
    """A pattern for the names of the stages, and of the decisions about them, that stay valid."""
    changes_model: bool = False
    """Whether the model itself now gives other answers."""
    keeps_decisions: bool = False
    """Whether a run's store simply goes on. It then touches only studies, whose repeats store no decisions."""
    needs_job_file: bool = False
    """Whether the stored job may not say what the user's did. `resume` cannot then mend the store, and `run` does."""
    touches_code: Callable[[ModelCode], bool] | None = None
    """For a change to a building block: which users' models it touches, of the jobs that `touches` leaves."""

    @property
    def notice(self) -> str:
        """For the reader of a result that lacks it."""
        remedy = "`scrflow run` on the job's file" if self.needs_job_file else "`scrflow resume`"
        return (
            f"This result and its interval predate a correction to scrflow. {self.reason} "
            f"{remedy} computes them again, and deletes nothing."
        )

    def is_for(self, job: Document, code: ModelCode | None) -> bool:
        if not self.touches(job):
            return False
        return self.touches_code is None or (code is not None and self.touches_code(code))

    def affects(self, name: str) -> bool:
        return self.unaffected is None or re.fullmatch(self.unaffected, name) is None


def _model(job: Document, name: str) -> Any:
    """The job's model if it has this name, or else None. It is unchecked, as a stored job may no longer be accepted."""
    keys = job["model"]
    return pkgutil.resolve_name(BUILT_IN[name]).model_construct(**keys) if keys.get("name") == name else None


def _left_normal_rate_steps(job: Document) -> bool:
    model = _model(job, "participating")
    return model is not None and model.market != "stock" and not model.steps_normally


def _left_the_plain_payoff(job: Document) -> bool:
    model = _model(job, "equity-linked")
    return model is not None and job["method"]["name"] != "exact" and model.pays_fund_plus_put


def _left_the_shareholders_flows(job: Document) -> bool:
    model = _model(job, "savings")
    return model is not None and model.valuation != "outflows" and model.values_outflows


def _is_guided(job: Document) -> bool:
    return bool(job["method"].get("name", "guided") == "guided")


def _chooses_its_inner_paths(job: Document) -> bool:
    method = job["method"]
    return bool(method["name"] == "mlmc" or (method["name"] == "nested" and method.get("budget")))


def _copula_what_ifs(job: Document) -> list[Document]:
    return list((job["method"].get("what_if") or {}).get("copulas", []))


def _may_have_lost_its_t_copula(job: Document) -> bool:
    """The copula of a user's model is not in the job."""
    may_be_t = "factory" in job["model"] or (job["model"].get("copula") or {}).get("kind") == "t"
    return may_be_t and any(change.get("kind") == "gaussian" for change in _copula_what_ifs(job))


def _may_have_lost_order_or_nearest(job: Document) -> bool:
    changes = _copula_what_ifs(job)
    is_unordered = any(change.get("matrix") and not change.get("order") for change in changes)
    if "factory" in job["model"]:
        return is_unordered
    own = job["model"].get("copula") or {}
    return bool((is_unordered and own.get("order")) or (changes and own.get("nearest")))


def _reads_a_table_of_values(job: Document) -> bool:
    drivers = {} if "factory" in job["model"] else job["model"].get("risk_drivers") or {}
    return any(driver.get("table") for driver in drivers.values())


def _may_draw_funds_under_random_rates(code: ModelCode) -> bool:
    """The generator's state has the months, as `equity@1`, and with them `rate_shift` if rates are random."""
    has_months = any(part.endswith("@1']") for part in code.answers)
    has_certain_rates = has_months and "outer()['rate_shift']" not in code.answers
    return not has_certain_rates and code.mentions(b"ScenarioGenerator")


CORRECTIONS: tuple[Correction, ...] = (
    Correction(
        "budgets: split by the tail's noise",
        _chooses_its_inner_paths,
        "A budget was split badly between scenarios and paths, and mlmc's interval was too narrow under heavy noise.",
        keeps_decisions=True,
    ),
    Correction(
        "participating: non-negative rates",
        _left_normal_rate_steps,
        "With these keys the short rate's normal step was unsound: rates could run far below zero, or vary too much.",
        changes_model=True,
    ),
    Correction(
        "equity-linked: bounded payoff",
        _left_the_plain_payoff,
        "At this volatility and maturity the inner paths missed part of the policy's value, which was too low.",
        changes_model=True,
    ),
    Correction(
        "savings: volatile assets",
        _left_the_shareholders_flows,
        "With assets this volatile the paths missed part of the shareholders' flows, and the NAV was too low.",
        changes_model=True,
    ),
    Correction(
        "guided: rare events",
        _is_guided,
        "Method guided could miss a rare, costly event, and then gave too low an SCR in too narrow an interval.",
        unaffected=r"size of today|today(_\d+_\d+)?",
    ),
    Correction(
        "guided: confirmed stops",
        _is_guided,
        "Method guided could let one scenario decide the SCR, give it far too narrow an interval, and stop on that.",
        unaffected=r".*",
    ),
    Correction(
        "guided: paired paths",
        _is_guided,
        "Method guided now pairs its valuations, which makes it more accurate, and its interval allows for an event "
        "that it did not meet.",
        unaffected=r"paths in a row of today|size of today|today(_\d+_\d+)?|forecast|name of the run in requests"
        r"|corrections in use",
    ),
    Correction(
        "what-if: keeps the kind of copula",
        _may_have_lost_its_t_copula,
        "A what-if that named no `kind` was given a Gaussian copula, even if the model's is t, and the store cannot "
        "tell which did name it. Only rows of what_if that say Gaussian can be wrong.",
        unaffected=r".*",
        needs_job_file=True,
    ),
    Correction(
        "what-if: keeps order and nearest",
        _may_have_lost_order_or_nearest,
        "A what-if on the copula did not keep the model's `order` and `nearest`. Only its row can be wrong.",
        unaffected=r".*",
    ),
    Correction(
        "tables: likelihoods",
        _reads_a_table_of_values,
        "Return periods, exceedance chances, weights or counts in a driver's `table` were ignored or misread, and the "
        "store cannot tell whether its file had any. If it had, the SCR is wrong and needs a new store.",
        unaffected=r".*",
        needs_job_file=True,
    ),
    Correction(
        "scenario generator: exact steps",
        lambda job: "factory" in job["model"],
        "Under random rates, ScenarioGenerator left the rate's moves within a step out of a fund's return. Options on "
        "the fund were mispriced: a ten-year put by about 2% with yearly steps, and less with monthly ones.",
        changes_model=True,
        touches_code=_may_draw_funds_under_random_rates,
    ),
)


def corrections_for(
    job: Document,
    applied: Collection[str] = (),
    *,
    in_study: bool = False,
    code: ModelCode | None = None,
) -> list[Correction]:
    """Those that touch this job and its model's `code`, less the ones that are applied already."""
    due = [found for found in CORRECTIONS if found.name not in applied and (in_study or not found.keeps_decisions)]
    return [correction for correction in due if correction.is_for(job, code)]


def unknown_corrections(applied: Collection[str]) -> list[str]:
    """Those of a later release."""
    return sorted(set(applied) - {correction.name for correction in CORRECTIONS})


def outdated_notices(job: Document, applied: Collection[str], code: ModelCode | None = None) -> list[str]:
    """For the reader of a stored result."""
    notices = [correction.notice for correction in corrections_for(job, applied, code=code)]
    if job["model"].get("name") == "external" and (tail := wrong_tail(job["model"])):
        notices.insert(0, tail)
    return notices
