"""The files of a user's model, when some of its keys are those of another run."""

import copy
import posixpath
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, NamedTuple

from scrflow.pipeline.loading.own_model.seals import change
from scrflow.pipeline.loading.own_model.shipment import DATA, FILE, FOLDER, LISTED, Parcel, Shipment, texts

_ASIDE = "scrflow-later"


class Shipped(NamedTuple):
    parameters: dict[str, Any]
    shipment: Shipment
    inputs: Mapping[str, bytes]


def parcels_of(shipment: Shipment, key: str, text: str) -> dict[str, Parcel]:
    """What a parameter names. Two that name one folder share its parcel, which has the key of only one."""
    names = (DATA + key, FILE + text, FOLDER + text)
    return {name: parcel for name, parcel in shipment.parcels.items() if name in names or parcel.key == key}


def _with_texts(value: Any, new: Mapping[str, str], key: str = "") -> Any:
    """With other paths at these keys, which are as `texts` gives them."""
    if isinstance(value, str | PurePath):
        return type(value)(new[key]) if key in new else value
    prefix = f"{key}." if key else ""
    if isinstance(value, dict):
        table = copy.copy(value)
        for name, item in value.items():
            table[name] = _with_texts(item, new, f"{prefix}{name}")
        return table
    if isinstance(value, list | tuple | set | frozenset):
        members = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
        items = (_with_texts(item, new, f"{prefix}{place}") for place, item in enumerate(members))
        return getattr(value, "_make", type(value))(items)
    return value


def _overlap(one: str, other: str) -> bool:
    first, second = PurePosixPath(one), PurePosixPath(other)
    return bool(one and other) and (first.is_relative_to(second) or second.is_relative_to(first))


class _Mixture:
    """It works in the earlier run's folder, and the later run's files take their places around that."""

    def __init__(self, earlier: Shipped, later: Shipped) -> None:
        self._earlier, self._later = earlier, later
        self.parcels: dict[str, Parcel] = {}
        self.inputs: dict[str, bytes] = {}
        self.paths: dict[str, str] = {}
        self.new_texts: dict[str, str] = {}
        self._kept_texts: dict[str, str] = {}
        """The text that names each of the earlier run's parcels."""

    def here(self, origin: str) -> str:
        """Where a file of the later run would be, had that been run in the earlier one's folder."""
        old, new = self._earlier.shipment.working_folder, self._later.shipment.working_folder
        if not (old and new and origin) or origin.startswith(DATA):
            return origin
        return posixpath.normpath(posixpath.join(old, posixpath.relpath(f"/{origin}", f"/{new}")))

    def keep(self, parcels: Mapping[str, Parcel], text: str = "") -> None:
        self.parcels |= parcels
        self.inputs |= {name: self._earlier.inputs[name] for name in parcels}
        self._kept_texts |= dict.fromkeys(parcels, text)
        if text in self._earlier.shipment.paths:
            self.paths[text] = self._earlier.shipment.paths[text]

    def take(self, parcels: Mapping[str, Parcel], place: Callable[[str], str], suffix: str = "") -> None:
        for name, parcel in parcels.items():
            self.parcels[name + suffix] = replace(parcel, origin=place(parcel.origin))
            self.inputs[name + suffix] = self._later.inputs[name]

    def _clashes(self, parcels: Mapping[str, Parcel], text: str, place: Callable[[str], str]) -> bool:
        """Whether they would overwrite what another key still needs as it was, such as a workbook of two tables."""
        return any(
            self.inputs[kept] != self._later.inputs[name]
            and (own_text == text or _overlap(self.parcels[kept].origin, place(parcel.origin)))
            for kept, own_text in self._kept_texts.items()
            for name, parcel in parcels.items()
        )

    def take_parameter(self, key: str, text: str) -> None:
        shipment = self._later.shipment
        parcels, origin = parcels_of(shipment, key, text), shipment.paths.get(text)
        place = str if Path(text).is_absolute() or text.startswith("~") else self.here
        if not self._clashes(parcels, text, place):
            self.take(parcels, place)
            self.paths |= {text: place(origin)} if origin else {}
            return

        def aside(origin: str) -> str:
            return f"{self._earlier.shipment.working_folder}/{_ASIDE}/{origin.lstrip('/')}"

        named = min((parcel.origin for parcel in parcels.values()), key=len) or text
        self.take({name: replace(p, origin=p.origin or text) for name, p in parcels.items()}, aside, f" ({_ASIDE})")
        self.new_texts[key] = self.paths[aside(named)] = aside(named)

    def unchanged_watched(self) -> Iterator[tuple[str, Any]]:
        """What the later run read and no store holds. A key may lead the model to it without being its path."""
        for origin, seal in self._later.shipment.watched.items():
            yield from ((place, seal) for place in {origin, self.here(origin)} if not change(Path(place), seal))


def mixed_shipment(
    earlier: Shipped,
    later: Shipped,
    parameters: dict[str, Any],
    is_taken: Callable[[str], bool],
    *,
    takes_source: bool,
    takes_listed: bool,
) -> Shipped:
    """For these `parameters`, of which those whose key `is_taken` are the later run's."""
    mixture, old, new = _Mixture(earlier, later), earlier.shipment, later.shipment

    def is_keyless_taken(parcel: Parcel) -> bool | None:
        """None for a parameter's."""
        if parcel.role == "source" or not parcel.key:
            return takes_source
        return takes_listed if parcel.key == LISTED else None

    mixture.keep({name: parcel for name, parcel in old.parcels.items() if is_keyless_taken(parcel) is False})
    for key, text, _ in texts(parameters):
        if not is_taken(key):
            mixture.keep(parcels_of(old, key, text), text)
    mixture.take({name: parcel for name, parcel in new.parcels.items() if is_keyless_taken(parcel)}, mixture.here)
    for key, text, _ in texts(parameters):
        if is_taken(key):
            mixture.take_parameter(key, text)

    shipment = replace(
        old,
        parcels=mixture.parcels,
        paths=mixture.paths,
        outputs=list(dict.fromkeys([*old.outputs, *new.outputs, *map(mixture.here, new.outputs)])),
        left=list(dict.fromkeys([*old.left, *new.left, *map(mixture.here, new.left)])),
        watched=dict(mixture.unchanged_watched()) | old.watched,
    )
    if takes_source:
        folders = [mixture.here(folder) for folder in new.import_folders]
        shipment = replace(shipment, import_folders=folders, package=new.package, packages=new.packages)
    return Shipped(_with_texts(parameters, mixture.new_texts), shipment, mixture.inputs)
