"""A user's `model.factory`: finds it in its module, and calls it with the job's keys."""

import importlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from scrflow.pipeline.loading.own_model.placement import Placement
from scrflow.pipeline.loading.own_model.shipment import DATA, text_of
from scrflow.pipeline.schema.tables import suggest
from scrflow.pipeline.schema.values import from_json, to_json
from scrflow.tasks.contract.ageing_parts import has_parameter
from scrflow.tasks.errors import InputError


def _path_here(value: str | PurePath, placement: Placement) -> str | PurePath:
    text, shipment = text_of(value), placement.shipment
    if (origin := shipment.paths.get(text)) is None:
        return value
    if origin.startswith(DATA):
        return str(placement.copy_of_input(origin, text))
    is_output_here = origin in shipment.outputs and Path(origin).parent.is_dir()
    path = Path(origin) if is_output_here else placement.locate(origin)
    if path == Path(value) or (isinstance(value, PurePath) and not text.startswith("~") and text != origin):
        return value
    if isinstance(value, PurePath):
        return type(value)(path)
    return f"{path}/" if text.endswith(("/", "\\")) else str(path)


def _with_paths(value: Any, placement: Placement) -> Any:
    if isinstance(value, dict):
        table = value.copy()
        for key, item in value.items():
            table[key] = _with_paths(item, placement)
        return table
    if isinstance(value, list | tuple | set | frozenset):
        return getattr(value, "_make", type(value))(_with_paths(item, placement) for item in value)
    return _path_here(value, placement) if isinstance(value, str | PurePath) else value


def require_horizon_of_a_step(model: str, horizon: float) -> None:
    if horizon != 1:
        raise InputError(
            f"risk.horizon: {model} ages by step(), a year at a time, so its horizon is 1; found {horizon:g}. "
            "Remove the key. To look further ahead, add the table [orsa]."
        )


def _arguments(
    factory: Callable[..., Any], attribute: str, arguments: dict[str, Any], horizon: float
) -> dict[str, Any]:
    declared = inspect.signature(factory).parameters.values()
    named = {p.name: p for p in declared if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if "horizon" in named:
        arguments = arguments | {"horizon": horizon}
    elif horizon != 1:  # **keywords could swallow it, and give a one-year answer under another name
        if has_parameter(getattr(factory, "step", None), "pricing"):
            require_horizon_of_a_step(attribute, horizon)
        raise InputError(
            f"risk.horizon: {attribute} has no `horizon` parameter, so it is taken to be a one-year "
            f"model; found {horizon:g}. Give it that parameter, or set the horizon to 1."
        )
    mistakes = [
        f"model.{name}: missing. {attribute} has no default for it."
        for name, parameter in named.items()
        if parameter.default is parameter.empty and name not in arguments
    ]
    if not any(p.kind == p.VAR_KEYWORD for p in declared):
        known = [name for name in named if name != "horizon"]
        mistakes += [f"model.{key}: unknown key. {suggest(key, known)}" for key in arguments if key not in named]
    if mistakes:
        raise InputError("\n".join(mistakes))
    return arguments


@dataclass(frozen=True)
class Factory:
    module: str
    attribute: str
    parameters: dict[str, Any]
    horizon: float
    is_installed: bool

    def _find(self, package: str) -> Callable[..., Any]:
        found: Any = importlib.import_module(f"{package}.{self.module}".lstrip("."))
        for name in self.attribute.split("."):
            if not hasattr(found, name):
                classes = [key for key, value in vars(found).items() if isinstance(value, type)]
                raise InputError(f"model.factory: {self.module} has no {name!r}. {suggest(name, classes, 'classes')}")
            found = getattr(found, name)
        if not callable(found):
            raise InputError(f"model.factory: {self.attribute} must be a class or a function that makes the model.")
        return found  # type: ignore[no-any-return]

    def make(self, placement: Placement) -> Any:
        """The model gets parameters of its own, just as it would from the store."""
        factory = self._find(placement.shipment.package)
        parameters = _with_paths(from_json(to_json(self.parameters)), placement)
        return factory(**_arguments(factory, self.attribute, parameters, self.horizon))
