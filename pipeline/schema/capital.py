"""The table [capital]."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

from pydantic import Field, FiniteFloat, field_validator, model_validator

from scrflow.pipeline.schema.tables import shown, suggest
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys

_STRESS_LIMIT, _DEPTH_LIMIT = 1000, 8


@dataclass(frozen=True)
class RiskNode:
    """One of a tree. Its `drivers` are all those of its `parts`, if it has any."""

    name: str
    drivers: tuple[str, ...]
    parts: tuple["RiskNode", ...] = ()


def every_risk(risks: Sequence[RiskNode]) -> Iterator[RiskNode]:
    """Each before its parts."""
    for risk in risks:
        yield from (risk, *every_risk(risk.parts))


def _checked_tree(risks: Any, key: str) -> dict[str, Any]:
    if not isinstance(risks, dict) or key.count(".") > _DEPTH_LIMIT:
        raise ValueError(
            f'{key}: expected tables at most {_DEPTH_LIMIT} deep, such as {{ market = ["rate", "equity"] }}'
        )
    checked: dict[str, Any] = {}
    for name, own in risks.items():
        own = [own] if isinstance(own, str) else own
        if own in ([], {}):
            raise ValueError(f"{key}.{name}: it names no driver. List its drivers, or remove it.")
        if isinstance(own, dict):
            checked[name] = _checked_tree(own, f"{key}.{name}")
        elif isinstance(own, list | tuple) and all(isinstance(driver, str) for driver in own):
            checked[name] = list(own)
        else:
            raise ValueError(f"{key}.{name}: expected a list of drivers, or a table of risks; found {shown(own)}.")
    return checked


def _tree(risks: dict[str, Any]) -> tuple[RiskNode, ...]:
    found = []
    for name, own in risks.items():
        parts = _tree(own) if isinstance(own, dict) else ()
        drivers = [driver for part in parts for driver in part.drivers] or own
        found.append(RiskNode(name, tuple(dict.fromkeys(drivers)), parts))
    return tuple(found)


class CapitalTable(Keys):
    by_risk: bool | None = Field(default=None, description="Split the SCR by risk. Each driver is a risk.")
    risks: dict[str, Any] | None = Field(
        default=None,
        description='Split it by these risks, as in `{ market = ["rate", "equity"] }`. A risk can be a table of '
        "further risks. Drivers that are left out stay risks of their own.",
    )
    own_funds: float | None = Field(
        default=None,
        description="Today's, in the model's units and before any risk margin. If left out, today's value serves for a "
        "model with `items` that are not all liabilities, and for model `external`.",
    )
    stresses: Annotated[dict[str, dict[str, FiniteFloat]], Field(max_length=_STRESS_LIMIT)] | None = Field(
        default=None,
        description="Levels of drivers to value in full, as in `{ crash = { equity = 0.7 } }`. The others "
        "stay at their base.",
    )

    reverse_stress: bool | float | None = Field(
        default=None, description="Find the likeliest scenarios that lose this amount. `true` stands for all own funds."
    )

    @field_validator("reverse_stress", mode="before")
    @classmethod
    def _as_a_loss(cls, asked: Any) -> Any:
        if asked is None or isinstance(asked, bool) or (isinstance(asked, int | float) and 0 < asked < 1e300):
            return asked
        raise ValueError(
            f"capital.reverse_stress: expected true, or a loss as a finite amount above 0; found {shown(asked)}."
        )

    @field_validator("risks", mode="before")
    @classmethod
    def _as_a_tree(cls, risks: Any) -> Any:
        return None if risks is None else _checked_tree(risks, "capital.risks")

    @model_validator(mode="after")
    def _check_the_risks(self) -> Self:
        risks, owners = list(every_risk(_tree(self.risks or {}))), dict[str, str]()
        names = [risk.name for risk in risks]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f'capital.risks: two risks are called "{twice[0]}". Rename one.')
        for risk in (risk for risk in risks if not risk.parts):
            for driver in risk.drivers:
                if owners.setdefault(driver, risk.name) != risk.name:
                    raise ValueError(
                        f'capital.risks: "{driver}" is in {owners[driver]} and in {risk.name}. Keep it in one. For a '
                        'risk within another, write risks.market.equity = ["equity"].'
                    )
        if empty := [name for name, stress in (self.stresses or {}).items() if not stress]:
            raise ValueError(
                f"capital.stresses.{empty[0]}: it names no driver. Give a level, as in {{ equity = 0.7 }}."
            )
        return self

    @property
    def splits(self) -> bool:
        return self.risks is not None if self.by_risk is None else self.by_risk

    def tree_of(self, drivers: Sequence[str]) -> tuple[RiskNode, ...]:
        """The named risks, and then each driver that is left."""
        named = _tree(self.risks or {})
        names = [risk.name for risk in every_risk(named)]
        for risk in (risk for risk in every_risk(named) if not risk.parts):
            if unknown := [name for name in risk.drivers if name not in drivers]:
                advice = suggest(unknown[0], drivers, "drivers")
                if unknown[0] in names and unknown[0] != risk.name:
                    advice = f"To put that risk within this one, write it as risks.{risk.name}.{unknown[0]} = [...]."
                raise InputError(f'capital.risks.{risk.name}: there is no driver "{unknown[0]}". {advice}')
        taken = {name for risk in named for name in risk.drivers}
        left = [name for name in drivers if name not in taken]
        if clashes := [name for name in left if name in names]:
            raise InputError(
                f'capital.risks.{clashes[0]}: the driver "{clashes[0]}" is left out, and so is a risk of that name '
                "already. Add it to the list, or rename the risk."
            )
        return (*named, *(RiskNode(name, (name,)) for name in left))

    def risks_of(self, drivers: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """The drivers of each risk that has no parts."""
        return {risk.name: risk.drivers for risk in every_risk(self.tree_of(drivers)) if not risk.parts}
