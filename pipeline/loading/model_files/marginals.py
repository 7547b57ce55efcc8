"""The files of empirical distributions, for any built-in model that has `risk_drivers`."""

from typing import Any

from scrflow.pipeline.loading.model_files import Arrays, Load, Read
from scrflow.pipeline.schema.order import dotted
from scrflow.pipeline.schema.tables import check
from scrflow.storage.readers.marginal_file import MarginalFile, read_marginal
from scrflow.tasks.errors import InputError

_GROUP = "marginal "
_MOST_UNSEEN = 0.001 + 1e-12  # a fifth of the tail beyond 99.5%


def _files(drivers: dict[str, Any]) -> dict[str, MarginalFile]:
    files = {}
    for name, driver in drivers.items():
        if (given := driver.get("table")) is not None:
            keys = given if isinstance(given, dict) else {"file": given}
            files[name] = check(MarginalFile, f"model.risk_drivers.{name}.table", keys)
    return files


def marginal_groups(parameters: dict[str, Any]) -> dict[str, list[str]]:
    """As `ModelFiles.groups`."""
    names = _files(parameters.get("risk_drivers", {}))
    return {_GROUP + name: [f"{dotted('model.risk_drivers', name)}.table"] for name in names}


def read_marginals(model: str, parameters: dict[str, Any], load: Load) -> Read:
    read, drivers = Read({}), parameters.get("risk_drivers", {})
    files = _files(drivers)
    is_alone = sum(driver.get("distribution") != "fixed" for driver in drivers.values()) == 1
    is_alone = is_alone and model != "life-insurer"  # which has drivers that the job does not list
    for name, file in files.items():
        others = [own.column or other for other, own in files.items() if other != name and own.file == file.file]
        data = load(f"risk_drivers.{name}.table", file.file)
        reading = read_marginal(file, data, name, read.echo, others, drivers)
        found = reading.distribution.bounded() if file.bounded else reading.distribution
        chances = {} if found.probabilities is None else {"probabilities": found.probabilities}
        read.arrays[_GROUP + name] = {"values": found.values, **chances}
        gap = (
            f'{file.file} says nothing of the outermost {reading.unseen:.2%} of driver "{name}", which never goes '
            f"beyond {found.values[0]:g} to {found.values[-1]:g}."
        )
        if reading.unseen > 0.5 and not is_alone:
            raise InputError(
                f"{gap} Its ordinary years count too, since other drivers can make them bad ones. Extend the table at "
                "least to the median, which is a return period of 2 years."
            )
        if reading.unseen > _MOST_UNSEEN:
            read.warnings.append(
                f"{gap} The SCR may be too low if losses lie there, or else too high: extend the table."
            )
    return read


def with_marginals(parameters: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """The parameters with each table's numbers in place of its file, and the arrays that are left."""
    drivers = dict(parameters.get("risk_drivers", {}))
    for name, driver in drivers.items():
        if (found := arrays.get(_GROUP + name)) is not None:
            drivers[name] = driver | {"table": None} | {key: array.tolist() for key, array in found.items()}
    left = {group: found for group, found in arrays.items() if not group.startswith(_GROUP)}
    return parameters | {"risk_drivers": drivers} if drivers else parameters, left
