"""The table [orsa]."""

import itertools
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, FiniteFloat, field_validator, model_validator

from scrflow.pipeline.schema.balance_sheet import LineOfText
from scrflow.pipeline.schema.tables import Count
from scrflow.tasks.keys import Keys

HORIZON_LIMIT = 10
_NAME_LIMIT, _POINT_LIMIT = 20, 100
_HIGHEST_RATIO = 20  # 180 is surely 180%


def _not_per_cent(ratio: float) -> float:
    if ratio > _HIGHEST_RATIO:
        raise ValueError(f"expected a ratio of at most {_HIGHEST_RATIO}, as a fraction: write 1.8 for 180%")
    return ratio


def _rising(points: list[list[float]]) -> list[list[float]]:
    if not 1 <= len(points) <= _POINT_LIMIT or any(len(point) != 2 for point in points):
        raise ValueError(f"expected 1 to {_POINT_LIMIT} pairs of a ratio and a value, as in [[1.0, 0.01], [1.8, 0.07]]")
    if any(low >= high for low, high in itertools.pairwise(_not_per_cent(ratio) for ratio, _ in points)):
        raise ValueError("expected the ratios, which come first in each pair, to rise")
    return points


_Ratio = Annotated[float, Field(ge=0), AfterValidator(_not_per_cent)]
_Rules = dict[str, Annotated[list[list[FiniteFloat]], AfterValidator(_rising)]]
_Years = Annotated[list[dict[str, FiniteFloat] | list[FiniteFloat]], Field(max_length=HORIZON_LIMIT)]


class MarginTable(Keys):
    """The defaults apply from 30 January 2027: Delegated Regulation 2015/35, Articles 37 and 39, as amended."""

    cost: float = Field(default=0.0475, gt=0, lt=1, description="The cost of holding capital for a year.")
    decay: float = Field(default=0.96, gt=0, le=1, description="Capital that is held j years on counts decay^j times.")
    floor: float = Field(default=0.5, ge=0, le=1, description="The least that it counts.")


class PolicyTable(Keys):
    dividend_above: _Ratio | None = Field(
        default=None, description="At each year's end, pay out down to this ratio. If left out, nothing is paid."
    )
    inject_below: _Ratio | None = Field(
        default=None, description="At each year's end, inject up to this ratio. If left out, nothing is injected."
    )
    rules: _Rules = Field(
        default={},
        description="Entries of the state that management sets by the ratio, as in "
        "`rules.equity_ratio = [[1.0, 0.01], [1.8, 0.07]]`.",
    )


class OrsaTable(PolicyTable):
    years: Count = Field(default=5, ge=1, le=HORIZON_LIMIT, description="How many years to project.")
    ratio: _Ratio | None = Field(default=None, description="Today's solvency ratio, which sets the opening cash.")
    cash: float | None = Field(
        default=None,
        ge=-1e30,
        le=1e30,
        description="Or else the opening cash: own funds that the model's value leaves out. With neither, it follows "
        "from `capital.own_funds`, or is 0.",
    )
    risk_margin: MarginTable | None = Field(
        default=None, description="`true`, or a table of `cost`, `decay` and `floor`, to compute the risk margin."
    )
    scenarios: Annotated[dict[LineOfText, _Years], Field(max_length=_NAME_LIMIT)] = Field(
        default={},
        description="Named paths, as in `scenarios.crash = [{ equity = 0.6 }]`. Each year gives entries of the state, "
        "or lists the normals of `step`. Years that are left out have normals of zero.",
    )
    policies: Annotated[dict[LineOfText, PolicyTable], Field(max_length=_NAME_LIMIT)] = Field(
        default={},
        description="Other policies to set beside this one, as in `policies.prudent = { dividend_above = 2.2 }`. Each "
        "replaces `dividend_above`, `inject_below` or `rules`.",
    )
    paths: Count = Field(
        default=2**17, ge=1, le=2**30, description="Real-world paths. It is rounded up to a multiple of 16,384."
    )
    checked_paths: Count = Field(
        default=1024,
        ge=1,
        le=2**17,
        description="Paths on which fresh valuations correct the proxies. It is rounded up to a multiple of 256. Four "
        "times as many make the intervals about half as wide.",
    )
    inner: Count = Field(
        default=1024,
        ge=64,
        le=2**16,
        description="Inner paths of one such valuation. It is rounded down to a power of 2.",
    )
    fitting_states: Count = Field(
        default=8192,
        ge=1024,
        le=2**16,
        description="States on which each year's value is fitted. It is rounded down to a power of 2.",
    )

    @field_validator("risk_margin", mode="before")
    @classmethod
    def _from_flag(cls, given: Any) -> Any:
        if isinstance(given, bool):
            return {} if given else None
        if isinstance(given, int | float):
            raise ValueError(
                "expected true, or a table such as { cost = 0.06 }. An amount belongs under [balance_sheet]"
            )
        return given

    def policy(self, name: str | None) -> PolicyTable:
        """This table's own, or a named one with what it leaves out filled in."""
        own = {key: getattr(self, key) for key in PolicyTable.model_fields}
        other = self.policies[name] if name is not None else PolicyTable()
        return PolicyTable(**own | {key: getattr(other, key) for key in own if getattr(other, key) not in (None, {})})

    @model_validator(mode="after")
    def _check_the_keys(self) -> Self:
        if self.ratio is not None and self.cash is not None:
            raise ValueError("orsa.ratio and orsa.cash: each sets the opening cash. Keep one.")
        for name in (None, *self.policies):
            policy, key = self.policy(name), "orsa" if name is None else f"orsa.policies.{name}"
            low, high = policy.inject_below, policy.dividend_above
            if low is not None and high is not None and low > high:
                raise ValueError(
                    f"{key}: inject_below ({low:g}) is above dividend_above ({high:g}), so cash would be paid in and "
                    "out at once. Swap them."
                )
        for name, years in self.scenarios.items():
            if len(years) > self.years:
                raise ValueError(f"orsa.scenarios.{name}: it has {len(years)} years, and orsa.years is {self.years}.")
        return self
