"""A job: what to compute, and where."""

import copy
import os
import pkgutil
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, Field

from scrflow.deploy.settings import ClusterSettings
from scrflow.pipeline.loading.model_files import files_schema
from scrflow.pipeline.loading.own_model.packing import FileKeys
from scrflow.pipeline.loading.own_model.process import usual_folder
from scrflow.pipeline.methods import METHODS, default_method
from scrflow.pipeline.methods.method import Method
from scrflow.pipeline.schema.balance_sheet import BalanceSheetTable
from scrflow.pipeline.schema.capital import CapitalTable
from scrflow.pipeline.schema.job_file import read_tables, with_changes
from scrflow.pipeline.schema.order import orders
from scrflow.pipeline.schema.orsa import OrsaTable
from scrflow.pipeline.schema.tables import Count, check, known_keys, shown, suggest
from scrflow.pipeline.schema.values import as_given, plain, to_json
from scrflow.storage.store.hidden import hide
from scrflow.tasks.errors import InputError
from scrflow.tasks.keys import Keys
from scrflow.tasks.models import BUILT_IN

Checked = TypeVar("Checked")

_TABLES = ("model", "files", "method", "risk", "capital", "balance_sheet", "orsa", "output", "cluster")
_METHODS = {name: entry.location for name, entry in METHODS.items()}


class Top(Keys):
    seed: Count = Field(default=1, ge=0, lt=2**64, description="Names the random numbers.")


class Risk(Keys):
    level: float = Field(default=0.995, gt=0, lt=1, description="The confidence level of VaR and shortfall.")
    horizon: float = Field(default=1.0, gt=0, le=200, description="Years to the date of the loss.")


class Output(Keys):
    keep: Literal["batches", "paths"] = Field(
        default="batches", description="Store the means of a few batches of inner paths, or every path."
    )
    store: str | None = Field(default=None, description="A folder or an `s3://` address. `--store` takes precedence.")


def _named(table: str, values: Any, choices: Mapping[str, str], otherwise: str = "") -> Any:
    """The class that a table's `name` picks."""
    if not isinstance(values, dict):
        raise InputError(
            f"{table}: expected a table, which starts with the line [{table}]; found {shown(hide(table, values))}."
        )
    name = values.get("name")
    if name is None:
        raise InputError(f"{table}.name: missing. Under [{table}], name one of {', '.join(choices)}{otherwise}.")
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"{table}.name: unknown {table} {shown(name)}. {suggest(name, choices, f'{table}s')}")
    return pkgutil.resolve_name(choices[name])


def _model(values: Any, horizon: float) -> dict[str, Any]:
    """A built-in's parameters are checked and completed here, and a user's when the factory is loaded."""
    if isinstance(values, dict) and "horizon" in values:
        raise InputError("model.horizon: the horizon belongs to the whole job. Move it to [risk].")
    if isinstance(values, dict) and "factory" in values:
        if "name" in values:
            raise InputError("model.name and model.factory: keep `name` for a built-in, or `factory` for your own.")
        factory = values["factory"]
        if not isinstance(factory, str) or not all(factory.rpartition(":")):
            raise InputError(
                f'model.factory: expected "my_model.py:MyModel" or "package.module:MyModel", found {shown(factory)}.'
            )
        return values
    schema = _named("model", values, BUILT_IN, ', or give factory = "my_model.py:MyModel"')
    files = files_schema(values["name"])
    file_keys = known_keys(files) if files else []
    parameters = {key: value for key, value in values.items() if key not in ("name", *file_keys)}
    checked = check(schema, "model", parameters | {"horizon": horizon}, also_known=file_keys).model_dump()
    if files:
        checked |= check(files, "model", {k: values[k] for k in file_keys if k in values}).model_dump(
            exclude_defaults=True
        )
    return {"name": values["name"], **checked}


def _copied(tables: dict[str, Any]) -> dict[str, Any]:
    """The parameters of a user's model stay as they are. All else becomes what TOML can hold."""
    model = tables.get("model")
    if not isinstance(model, Mapping) or "factory" not in model:
        return dict(plain(tables))
    kept = {str(key): (plain if key == "factory" else as_given)(value, f"model.{key}") for key, value in model.items()}
    return {name: kept if name == "model" else plain(table, name) for name, table in tables.items()}


def _files(values: Any, model: Any) -> FileKeys:
    keys = check(FileKeys, "files", values)
    if (keys.ship or keys.leave) and isinstance(model, dict) and "factory" not in model:
        raise InputError("[files] is for a model of your own. A built-in's files travel already: remove the table.")
    return keys


def _methods_with(key: str) -> list[str]:
    return [name for name, schema in _METHODS.items() if key in known_keys(pkgutil.resolve_name(schema))]


def _misplaced(key: str) -> str:
    homes: dict[str, type[BaseModel]] = {"files": FileKeys, "risk": Risk, "capital": CapitalTable}
    homes |= {"balance_sheet": BalanceSheetTable, "output": Output, "cluster": ClusterSettings}
    home = next((table for table, schema in homes.items() if key in known_keys(schema)), None)
    home = home or ("method" if _methods_with(key) else "orsa" if key in known_keys(OrsaTable) else None)
    return f"{key}: unknown key. " + (f"It belongs under [{home}]." if home else suggest(key, ["seed", *_TABLES]))


def _hints(given: dict[str, Any], mistakes: list[str]) -> list[str]:
    """For keys that are unknown where they stand, but known elsewhere."""
    unknown = re.findall(r"^(\w+)\.(\w+): unknown key", "\n".join(mistakes), re.MULTILINE)
    hints = ["`seed` belongs at the top of the file, before the first table." for _, key in unknown if key == "seed"]
    if ("balance_sheet", "own_funds") in unknown:
        hints.append("`own_funds` belongs under [capital], as they are before any risk margin.")
    for key in [key for table, key in unknown if table == "method"]:
        if takers := _methods_with(key):
            method = given["method"].get("name", f"{default_method(given.get('model'))}, the default")
            hints.append(f"The method is {method}. `{key}` is a key of {', '.join(takers)}.")
    return hints


class Job:
    """A checked job. It takes the job file's tables as dictionaries, and raises InputError on a mistake.

        Job(model={"name": "put"}, method={"name": "nested", "outer": 10_000, "inner": 1_000})

    Paths in it are relative to the current folder.
    """

    def __init__(self, /, **tables: Any) -> None:
        self._given: dict[str, Any] = _copied(tables)
        self._folder = usual_folder()
        self._file: str | None = None
        """The name of the job file in that folder."""
        self._lost: str | None = None
        """If it comes from a store and its folder was not found, the message that says so."""
        given = self._given
        mistakes = [_misplaced(key) for key in given if key not in ("seed", *_TABLES)]

        def attempt(step: Callable[[], Checked]) -> Any:
            try:
                return step()
            except InputError as error:
                mistakes.append(str(error))
                return None

        method = given.get("method", {})
        method = {"name": default_method(given.get("model"))} | method if isinstance(method, dict) else method
        top = attempt(lambda: check(Top, "", {"seed": given.get("seed", 1)}))
        risk = attempt(lambda: check(Risk, "risk", given.get("risk", {})))
        self._risk: Risk = risk or Risk()
        self._model: dict[str, Any] = attempt(lambda: _model(given.get("model", {}), self._risk.horizon))
        self._files: FileKeys = attempt(lambda: _files(given.get("files", {}), given.get("model")))
        self._method: Method = attempt(lambda: check(_named("method", method, _METHODS), "method", method))
        self._capital: CapitalTable | None = (
            attempt(lambda: check(CapitalTable, "capital", given["capital"])) if "capital" in given else None
        )
        self._balance_sheet: BalanceSheetTable | None = (
            attempt(lambda: check(BalanceSheetTable, "balance_sheet", given["balance_sheet"]))
            if "balance_sheet" in given
            else None
        )
        self._orsa: OrsaTable | None = (
            attempt(lambda: check(OrsaTable, "orsa", given["orsa"])) if "orsa" in given else None
        )
        self._output: Output = attempt(lambda: check(Output, "output", given.get("output", {})))
        self._cluster: ClusterSettings = attempt(lambda: check(ClusterSettings, "cluster", given.get("cluster", {})))
        mistakes += _hints(given, mistakes)
        if not mistakes:
            attempt(lambda: self._method.check_level(self._risk.level))
        if mistakes:
            raise InputError("\n".join(mistakes))
        self._seed: int = top.seed

    @classmethod
    def _at(cls, folder: Path, tables: Mapping[str, Any], file: str | None = None) -> "Job":
        job = cls(**tables)
        job._folder, job._file = folder, file
        return job

    @classmethod
    def from_file(cls, path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> "Job":
        """Read a job file. `changes` are as for `changed`. Paths in it are relative to the file."""
        file = usual_folder() / Path(path).expanduser()
        return cls._at(file.parent, with_changes(read_tables(file), changes or {}), file.name)

    def changed(self, changes: Mapping[str, Any]) -> "Job":
        """A copy with other values, as in `job.changed({"method.outer": 1000})`. None removes a key."""
        return self._at(self._folder, with_changes(self._given, changes), self._file)

    def _with_method(self, method: Method) -> "Job":
        job = copy.copy(self)
        job._method = method
        return job

    def to_dict(self) -> dict[str, Any]:
        """The job's tables, with every default filled in."""
        tables: dict[str, Keys | None] = {"method": self._method, "risk": self._risk, "capital": self._capital}
        tables |= {"balance_sheet": self._balance_sheet, "orsa": self._orsa, "output": self._output}
        model = _copied({"model": self._model})["model"]
        files = self._files.model_dump(exclude_defaults=True)
        return {
            "seed": self._seed,
            "model": {key: value for key, value in model.items() if value is not None or "factory" in model},
            **({"files": files} if files else {}),
            **{name: table.model_dump(exclude_none=True) for name, table in tables.items() if table is not None},
            "cluster": self._cluster.model_dump(exclude_defaults=True) | {"kind": self._cluster.kind},
        }

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Job):
            return False
        own, others = to_json(self.to_dict()), to_json(other.to_dict())
        return bool(own == others) and orders(own["model"]) == orders(others["model"])

    def __repr__(self) -> str:
        return f"Job({', '.join(f'{key}={hide(key, value)!r}' for key, value in self._given.items())})"
