"""The effective dimension of a model's output, in the coordinates that the sampler sees."""

from typing import Any

from pydantic import Field

from scrflow.pipeline.methods.mean import output_source
from scrflow.pipeline.methods.method import Engine, Method
from scrflow.pipeline.methods.series import plan_sets, simulate_sets
from scrflow.pipeline.planning import Case
from scrflow.pipeline.tables import Count
from scrflow.tasks.errors import InputError
from scrflow.tasks.models.contract import Model
from scrflow.tasks.sampling.effective_dimension import effective_dimension, sample_evaluations
from scrflow.tasks.stage import Source, Stage

_REPLICATES = 32
_DIMENSION_LIMIT = 4096


class Dimension(Method):
    samples: Count = Field(
        default=4096,
        ge=2 * _REPLICATES,
        le=10**9,
        multiple_of=2,
        description="Pairs of points. Each takes about 12 evaluations for each dimension, or 1 without superposition.",
    )
    share: float = Field(default=0.99, gt=0, lt=1, description="The share of the variance to explain.")
    superposition: bool = Field(default=True, description="Find the superposition dimension too.")

    def sources(self, model: Model) -> list[Source]:
        return [output_source(model, "The effective dimension")]

    def _options(self, case: Case) -> dict[str, Any]:
        dimension = case.model.dimension("today")
        if dimension > _DIMENSION_LIMIT:
            raise InputError(
                f"The effective dimension is limited to {_DIMENSION_LIMIT:,} normals; found {dimension:,}."
            )
        return {
            "policies": ("weighted", "beyond one", "beyond two", *(f"after {k}" for k in range(dimension))),
            "path_cost": sample_evaluations(dimension, superposition=self.superposition),
            "design": {"superposition": self.superposition},
        }

    def plan(self, case: Case) -> list[Stage]:
        (source,) = case.probe.policies
        return [plan_sets(case, "dimension", source, 0, self.samples, _REPLICATES, **self._options(case))]

    def estimate(self, case: Case, engine: Engine) -> dict[str, Any]:
        (source,), options = case.probe.policies, self._options(case)
        totals = simulate_sets(case, engine, "dimension", source, self.samples, _REPLICATES, **options)
        found = effective_dimension(totals.sums / totals.counts, self.share, superposition=self.superposition)
        return {
            "variance": found.variance.value,
            "evaluations": self.samples * options["path_cost"],
            "effective_dimension": {
                "nominal": len(found.leading_shares),
                "paths": case.construction,
                "truncation": found.truncation,
                "truncation_range": list(found.truncation_range),
                "superposition": 3 if found.superposition == "more than 2" else found.superposition,
                "superposition_settled": found.superposition_settled,
                "first_order_share": found.first_order_share.value if found.first_order_share else None,
                "mean_dimension": found.mean_dimension.value,
                "leading_shares": found.leading_shares.tolist(),
            },
        }
