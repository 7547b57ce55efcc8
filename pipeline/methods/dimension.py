"""The effective dimension of a model's output, in the coordinates that the sampler sees."""

import functools

from pydantic import Field

from scrflow.pipeline.methods.findings import EffectiveDimension, Findings
from scrflow.pipeline.methods.mean import output_source
from scrflow.pipeline.methods.method import Conclusion, Engine, Measure, Method, reducer
from scrflow.pipeline.methods.planning import Problem
from scrflow.pipeline.methods.series import grow, plan_sets
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.blocks.sets import SetsDesign, Totals
from scrflow.tasks.errors import InputError
from scrflow.tasks.sampling.effective_dimension import effective_dimension, sample_evaluations
from scrflow.tasks.stage import Source, Stage
from scrflow.tasks.valuers.valuer import Valuer

_REPLICATES = 32
_DIMENSION_LIMIT = 4096


class Dimension(Method):
    may_change = Method.may_change | {"samples"}
    size_keys = frozenset({"samples"})
    gives_scr = False

    samples: Count = Field(
        default=4096,
        ge=2 * _REPLICATES,
        le=10**9,
        multiple_of=2,
        description="Pairs of points. Each takes about 12 evaluations for each dimension, or 1 without superposition.",
    )
    share: float = Field(default=0.99, gt=0, lt=1, description="The share of the variance to explain.")
    superposition: bool = Field(default=True, description="Find the superposition dimension too.")

    def sources(self, valuer: Valuer) -> list[Source]:
        return [output_source(valuer.model, "The effective dimension")]

    def _evaluations(self, problem: Problem) -> int:
        """Of the model, for each sample."""
        return sample_evaluations(problem.model.dimension("today"), superposition=self.superposition)

    def _stage(self, problem: Problem, name: str, first: int, count: int) -> Stage:
        (source,), dimension = problem.probe.policies, problem.model.dimension("today")
        if dimension > _DIMENSION_LIMIT:
            raise InputError(
                f"The effective dimension is limited to {_DIMENSION_LIMIT:,} normals; found {dimension:,}."
            )
        columns = ("weighted", "beyond one", "beyond two", *(f"after {k}" for k in range(dimension)))
        design = SetsDesign(count, self.superposition)
        return plan_sets(problem, name, source, first, design, _REPLICATES, columns, self._evaluations(problem))

    def plan(self, problem: Problem) -> list[Stage]:
        return [self._stage(problem, "dimension", 0, self.samples)]

    def estimate(self, problem: Problem, engine: Engine) -> Conclusion:
        stages = grow(engine, "dimension", self.samples, functools.partial(self._stage, problem))
        totals = reducer(engine, *stages)(Totals(stages[0].source, _REPLICATES))
        found = effective_dimension(totals.sums / totals.counts, self.share, superposition=self.superposition)
        record = EffectiveDimension(
            nominal=len(found.leading_shares),
            paths=problem.construction,
            truncation=found.truncation,
            truncation_range=list(found.truncation_range),
            superposition=3 if found.superposition == "more than 2" else found.superposition,
            superposition_settled=found.superposition_settled,
            first_order_share=found.first_order_share.value if found.first_order_share else None,
            mean_dimension=found.mean_dimension.value,
            leading_shares=found.leading_shares.tolist(),
        )
        evaluations = self.samples * self._evaluations(problem)
        return Conclusion(Findings(variance=found.variance.value, evaluations=evaluations, effective_dimension=record))

    def measure(self, problem: Problem) -> Measure:
        raise InputError("method.name: a study measures the error of an SCR or a mean, and dimension gives neither.")
