"""The mean and variance of a model's output on paths from today, by sampling or on a sparse grid."""

import math
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scrflow.pipeline.methods.findings import Findings
from scrflow.pipeline.methods.method import Conclusion, Engine, Measure, Method, Observation, power_of_two_advice
from scrflow.pipeline.methods.planning import REPLICATES, Problem, plan_stage
from scrflow.pipeline.methods.series import plan_sets, simulate_sets
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.arrays import Floats
from scrflow.tasks.blocks.sets import SetsDesign
from scrflow.tasks.blocks.sparse_grid import GridDesign, Outputs, WeightedSums
from scrflow.tasks.contract.model import Model
from scrflow.tasks.errors import InputError
from scrflow.tasks.sampling.sobol import POINT_LIMIT
from scrflow.tasks.sampling.sparse_grid import SparseGrid, node_count
from scrflow.tasks.stage import Source, Stage
from scrflow.tasks.valuers.valuer import Valuer

_NODE_LIMIT = 10**6


def output_source(model: Model, needed_by: str) -> Source:
    if model.has("output"):
        return "output"
    model.require("today", needed_by)
    return "today"


def _exact_mean(problem: Problem) -> float | None:
    return problem.value0 if "today" in problem.probe.policies else None


class Mean(Method):
    may_change = Method.may_change | {"samples"}
    size_keys = frozenset({"samples"})
    gives_scr = False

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

    def sources(self, valuer: Valuer) -> list[Source]:
        model = valuer.model
        return ["projection" if self.projection and model.has("projection") else output_source(model, "Method mean")]

    def plan(self, problem: Problem) -> list[Stage]:
        if problem.keep_paths:
            raise InputError('output.keep: method mean stores the means of sets of paths. Set it to "batches".')
        (source,) = problem.probe.policies
        if self.sampler != "sparse-grid":
            return [plan_sets(problem, "mean", source, 0, SetsDesign(self.samples), self.replicates)]
        if self.samples <= (dimension := problem.model.dimension("today")) * 2:
            raise InputError(
                f"method.samples: a sparse grid in {dimension:,} dimensions needs at least {2 * dimension + 1:,}."
            )
        return [plan_stage(problem, "all rounds", source, self.samples)]  # never run: it stands for their size

    def _sample(self, problem: Problem, engine: Engine, source: Source) -> tuple[Findings, Floats]:
        totals = simulate_sets(problem, engine, "mean", source, self.samples, self.replicates)
        mean, variance = float(totals.output.mean[0]), float(totals.output.variance[0])
        error, half_width = totals.output_error(source, self.sampler) or (None, None)
        findings = Findings(
            mean=mean,
            mean_interval=None if half_width is None else (mean - half_width, mean + half_width),
            interval_covers=[] if half_width is None else ["sampling"],
            variance=variance,
            standard_error=error,
            evaluations=self.samples,
            advice=power_of_two_advice(problem, samples=self.samples),
        )
        return findings, totals.means

    def _integrate(self, problem: Problem, engine: Engine, source: Source) -> tuple[Findings, Floats]:
        grid, stages = SparseGrid(problem.model.dimension("today"), self.samples), list[Stage]()
        while grid.pending:
            count, design = node_count(grid.pending), GridDesign(grid.pending).document()
            name = f"round_{len(stages) + 1}_{count}"  # a smaller budget cuts the last round short
            stages.append(plan_stage(problem, name, source, count, kind="sparse-grid", design=design))
            engine.simulate(stages[-1])
            grid.record(engine.reduce(stages[-1], Outputs(source)))
        found = grid.result()
        weights = np.split(grid.weights(), np.cumsum([stage.scenarios for stage in stages])[:-1])
        means = np.sum([engine.reduce(s, WeightedSums(w)) for s, w in zip(stages, weights, strict=True)], axis=0)
        findings = Findings(
            mean=found.mean,
            variance=found.variance,
            standard_error=found.error,
            evaluations=found.nodes,
            warnings=[found.warning] if found.warning else [],
        )
        return findings, means

    def _with_projection(self, problem: Problem, findings: Findings, means: Floats) -> Findings:
        series = {"years": np.asarray(problem.model.part("projection_times"), np.float64).tolist()}
        for column, mean in zip(problem.probe.policies["projection"][1:], means[1:].tolist(), strict=True):
            series.setdefault(column.rpartition("@")[0], []).append(mean)
        if self.sampler == "sparse-grid" and series.pop("default", None):
            advice = "A sparse grid cannot integrate a jump. For the default probability, use sobol."
            findings = replace(findings, advice=[advice])
        return replace(findings, projection=series, default_probability=series.get("default", [None])[-1])

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        (source,) = problem.probe.policies
        findings, means = (self._integrate if self.sampler == "sparse-grid" else self._sample)(problem, engine, source)
        findings = replace(findings, exact_mean=_exact_mean(problem))
        return Conclusion(self._with_projection(problem, findings, means) if source == "projection" else findings)

    def measure(self, problem: Problem) -> Measure:
        def of(findings: Findings) -> Observation:
            assert findings.mean is not None and findings.evaluations is not None
            return Observation(findings.mean, findings.mean_interval, findings.evaluations)

        return Measure(of, "evaluations", _exact_mean(problem))
