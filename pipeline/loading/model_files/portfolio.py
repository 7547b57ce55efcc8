"""The files of the model `portfolio`: its policies and its life tables."""

from typing import Any, Literal, Self, get_args

from numpy.typing import NDArray
from pydantic import Field, model_validator

from scrflow.pipeline.loading.model_files import Arrays, Load, ModelFiles, Read
from scrflow.storage.readers.life_table_file import MortalityFile, Sex, read_life_table
from scrflow.storage.readers.policy_file import Column, PolicyFile, describe_policies, read_policies
from scrflow.tasks.actuarial.life_table import LifeTable
from scrflow.tasks.models.portfolio.calibration import (
    Cohorts,
    calibrate,
    fit_by_type,
    fit_warnings,
    standard_tables,
)
from scrflow.tasks.models.portfolio.model import PortfolioParameters
from scrflow.tasks.models.portfolio.policies import SEXES, Policies, standard_policies

_MAPPINGS = ("columns", "codes", "constants", "round_ages")
_TABLES = tuple(f"life table, {sex}" for sex in SEXES)


class _Keys(MortalityFile):
    file: str = Field(default="", description="The path, relative to the job file.")


class Mortality(_Keys):
    """One file for all, or one for each sex, whose own keys are added to the shared ones."""

    male: _Keys | None = Field(default=None, description="The men's table.")
    female: _Keys | None = Field(default=None, description="The women's table.")

    @model_validator(mode="after")
    def _cover_both_sexes(self) -> Self:
        if missing := [sex for sex in SEXES if not self.keys_for(sex).get("file")]:
            raise ValueError(f"expected a `file` for both sexes, or else one under `{'` and `'.join(missing)}`")
        return self

    def keys_for(self, sex: str) -> dict[str, Any]:
        keys = self.model_dump(exclude_defaults=True)
        own: dict[str, Any] = keys.get(sex, {})
        where = keys.get("where", {}) | own.get("where", {})
        return {key: value for key, value in keys.items() if key not in SEXES} | own | {"where": where}


class PortfolioFiles(ModelFiles):
    policies: PolicyFile | None = Field(
        default=None, description="The file of policies. Without it, the standard 10,000 contracts."
    )
    columns: dict[Column, str] = Field(default={}, description="The policy file's own name for each column.")
    codes: dict[Literal["type", "sex", "term"], dict[str, str]] = Field(
        default={}, description="What the policy file's codes mean, by column."
    )
    constants: dict[Column, str | float] = Field(
        default={}, description="One value for all policies, by column. It outranks a column of the same name."
    )
    round_ages: Literal["down", "nearest"] | None = Field(
        default=None, description="How ages become whole years. If left out, a fraction is an error."
    )
    mortality: Mortality | None = Field(
        default=None,
        description="A life table, or one each under `male` and `female`. Without it, Makeham's law for Italy in 2016.",
    )

    @model_validator(mode="after")
    def _map_one_file_once(self) -> Self:
        for key in (key for key in _MAPPINGS if getattr(self, key)):
            if self.policies is None:
                raise ValueError(f'model.{key} describes a file of policies. Name one, as in policies = "book.csv".')
            if getattr(self.policies, key):
                raise ValueError(f"model.{key} and model.policies.{key} are the same key. Keep the first.")
        return self

    def read(self, parameters: dict[str, Any], load: Load) -> Read:
        keys = PortfolioParameters.model_validate(parameters)
        tables, about_tables = self._tables(load)
        arrays: Arrays = {}
        if self.mortality is not None:  # so that other policies can be calibrated from the store
            arrays = {group: table.to_arrays() for group, table in zip(_TABLES, tables, strict=True)}
        if self.policies is None:
            policies = standard_policies()
            echo = describe_policies("The standard policies, as model.policies names no file", policies)
        else:
            options = self.policies.model_copy(update={k: getattr(self, k) for k in _MAPPINGS if getattr(self, k)})
            policies, echo = read_policies(options.file, load("policies", options.file), options, tables, keys.group_by)
            arrays["policies"] = policies.to_arrays()
        cohorts = calibrate(policies, tables, keys.mortality_volatility)
        fit = f"Fitted survival is within {cohorts.fit_error.max():.2g} of the table for {len(cohorts):,} cohort(s)"
        if keys.mortality_fit == "exact":
            fit, warnings = f"{fit}, and is then shifted to match it exactly", []
        else:
            warnings = fit_warnings(fit_by_type(policies, tables, cohorts))
        return Read(arrays | {"cohorts": cohorts.to_arrays()}, [*echo, *about_tables, f"{fit}."], warnings)

    @classmethod
    def groups(cls, parameters: dict[str, Any]) -> dict[str, list[str]]:
        of_policies = [f"model.{key}" for key in ("policies", *_MAPPINGS)]
        groups = {"policies": [*of_policies, "model.group_by"]} if parameters.get("policies") else {}
        groups |= {group: ["model.mortality"] for group in _TABLES if parameters.get("mortality")}
        return groups | {"cohorts": [*of_policies, "model.mortality", "model.mortality_volatility"]}

    @classmethod
    def derived(cls, group: str, parameters: dict[str, Any], arrays: Arrays) -> dict[str, NDArray[Any]] | None:
        has_tables = all(table in arrays for table in _TABLES)
        if group != "cohorts" or (parameters.get("mortality") and not has_tables):
            return None
        tables = [LifeTable.from_arrays(arrays[table]) for table in _TABLES] if has_tables else standard_tables()
        policies = Policies.from_arrays(arrays["policies"]) if "policies" in arrays else standard_policies()
        return calibrate(policies, tables, parameters["mortality_volatility"]).to_arrays()

    @classmethod
    def is_optional(cls, group: str) -> bool:
        return group in _TABLES

    def _tables(self, load: Load) -> tuple[list[LifeTable], list[str]]:
        """The men's and the women's, and what was read."""
        if self.mortality is None:
            return list(standard_tables()), [
                "Life table: Makeham's law for Italy in 2016, as model.mortality names no file."
            ]
        is_shared = self.mortality.male is None and self.mortality.female is None
        tables, echo = [], []
        for sex in get_args(Sex):
            options = MortalityFile(**self.mortality.keys_for(sex))
            data = load("mortality" if is_shared else f"mortality.{sex}", options.file)
            table, lines = read_life_table(options.file, data, options, sex)
            tables.append(table)
            echo.append(" ".join(lines))
        if is_shared and echo[0] == echo[1]:
            return tables, [f"Life table for both sexes: {echo[0]}"]
        return tables, [f"Life table for men: {echo[0]}", f"Life table for women: {echo[1]}"]

    def arguments(self, arrays: Arrays) -> dict[str, Any]:
        contracts = Policies.from_arrays(arrays["policies"]) if "policies" in arrays else None
        return {"contracts": contracts, "calibration": Cohorts.from_arrays(arrays["cohorts"])}
