"""The mean and variance of a model's output on paths from today, by sampling or on a sparse grid."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.pipeline.methods.method import Engine, Method, power_of_two_advice
from scrflow.pipeline.methods.series import plan_sets, simulate_sets
from scrflow.pipeline.planning import REPLICATES, Case, plan_stage
from scrflow.pipeline.tables import Count
from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.sets import output_of
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.sampling.sobol import POINT_LIMIT
from scrflow.tasks.sampling.sparse_grid import SparseGrid, node_count
from scrflow.tasks.stage import Source, Stage, Valuations

_NODE_LIMIT = 10**6


def output_source(model: Model, needed_by: str) -> Source:
    if model.has("output"):
        return "output"
    model.require("today", needed_by)
    return "today"


@dataclass(frozen=True)
class _Outputs:
    source: str

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        return output_of(self.source, valuations.policy_means.T)

    def combine(self, first: Floats, second: Floats) -> Floats:
        return np.concatenate([first, second])


@dataclass(frozen=True)
class _WeightedSums:
    weights: Floats

    def summarise(self, model: Model, valuations: Valuations) -> Floats:
        return np.asarray((valuations.policy_means * self.weights[valuations.scenarios, None]).sum(axis=0))

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second


class Mean(Method):
    sampler: Literal["random", "antithetic", "sobol", "sparse-grid"] = Field(  # type: ignore[assignment]
        default="sobol", description="Where the normals come from."
    )
    samples: Count = Field(ge=2, le=10**12, description="Paths from today, or the most nodes of a sparse grid.")
    replicates: Count = Field(
        default=REPLICATES,
        ge=1,
        le=1024,
        description="Independent randomisations that share the samples. Fewer make Sobol points more accurate and "
        "their error less sure; with one there is no error estimate.",
    )
    projection: bool = Field(
        default=True, description="Also average the model's projection over time, if it has one. That is slower."
    )

    @model_validator(mode="after")
    def _fit_the_sampler(self) -> Self:
        most = {"sparse-grid": _NODE_LIMIT, "sobol": POINT_LIMIT * self.replicates}.get(self.sampler, math.inf)
        if self.samples > most:
            raise ValueError(f"method.samples: {self.sampler} takes at most {most:,}; found {self.samples:,}.")
        if self.sampler == "antithetic" and self.samples % 2:
            raise ValueError(f"method.samples: antithetic paths come in pairs. Use {self.samples + 1}.")
        if self.today_paths is not None:
            raise ValueError("method.today_paths does not apply to this method. Give `samples` alone.")
        return self

    def sources(self, model: Model) -> list[Source]:
        return ["projection" if self.projection and model.has("projection") else output_source(model, "Method mean")]

    def plan(self, case: Case) -> list[Stage]:
        if case.keep_paths:
            raise InputError('output.keep: method mean stores the means of sets of paths. Set it to "batches".')
        (source,) = case.probe.policies
        if self.sampler != "sparse-grid":
            return [plan_sets(case, "mean", source, 0, self.samples, self.replicates)]
        if self.samples <= (dimension := case.model.dimension("today")) * 2:
            raise InputError(
                f"method.samples: a sparse grid in {dimension:,} dimensions needs at least {2 * dimension + 1:,}."
            )
        return [plan_stage(case, "all rounds", source, self.samples)]  # never run: it stands for their size

    def _sample(self, case: Case, engine: Engine, source: Source) -> tuple[dict[str, Any], Floats]:
        totals = simulate_sets(case, engine, "mean", source, self.samples, self.replicates)
        mean, variance = float(totals.output.mean[0]), float(totals.output.variance[0])
        error, half_width = totals.output_error(source, self.sampler) or (None, None)
        found = {"mean": mean, "variance": variance, "standard_error": error, "evaluations": self.samples}
        findings: dict[str, Any] = found | {"advice": power_of_two_advice(self.sampler, samples=self.samples)}
        if half_width is not None:
            findings |= {"mean_interval": (mean - half_width, mean + half_width), "interval_covers": ["sampling"]}
        return findings, totals.means

    def _integrate(self, case: Case, engine: Engine, source: Source) -> tuple[dict[str, Any], Floats]:
        grid, stages = SparseGrid(case.model.dimension("today"), self.samples), list[Stage]()
        while grid.pending:
            count, indices = node_count(grid.pending), [[list(pair) for pair in index] for index in grid.pending]
            name = f"round_{len(stages) + 1}_{count}"  # a smaller budget cuts the last round short
            stages.append(plan_stage(case, name, source, count, kind="sparse-grid", design={"indices": indices}))
            engine.simulate(stages[-1])
            grid.record(engine.reduce(stages[-1], _Outputs(source)))
        found = grid.result()
        weights = np.split(grid.weights(), np.cumsum([stage.scenarios for stage in stages])[:-1])
        means = np.sum([engine.reduce(s, _WeightedSums(w)) for s, w in zip(stages, weights, strict=True)], axis=0)
        findings = {"mean": found.mean, "variance": found.variance, "standard_error": found.error}
        return findings | {"evaluations": found.nodes, "warnings": [found.warning] if found.warning else []}, means

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        (source,) = case.probe.policies
        findings, means = (self._integrate if self.sampler == "sparse-grid" else self._sample)(case, engine, source)
        if source == "today":
            findings["exact_mean"] = case.value0
        if source == "projection":
            series = {"years": np.asarray(case.model.part("projection_times"), np.float64).tolist()}
            for column, mean in zip(case.probe.policies[source][1:], means[1:].tolist(), strict=True):
                series.setdefault(column.rpartition("@")[0], []).append(mean)
            if self.sampler == "sparse-grid" and series.pop("default", None):
                findings["advice"] = ["A sparse grid cannot integrate a jump. For the default probability, use sobol."]
            findings |= {"projection": series, "default_probability": series.get("default", [None])[-1]}
        return findings
