"""What a group's store keeps of a unit's finished run: its proxy, and the model that turns a value into a loss."""

import io
import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scrflow.pipeline.loading.listing import recipe_to_run
from scrflow.pipeline.loading.recipe import ARRAYS, Recipe, build
from scrflow.pipeline.loading.stored_files import checked_again
from scrflow.pipeline.loading.stored_proxy import gap_warning, no_proxy
from scrflow.pipeline.schema.corrections import ModelCode, outdated_notices
from scrflow.storage.store.hidden import is_hidden, recipe_with_stand_ins
from scrflow.storage.store.manifest import digest_of
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.capital.loss import ProxyLoss
from scrflow.tasks.capital.trial import direction, require_loss_of_drivers
from scrflow.tasks.capital.units import Fitted
from scrflow.tasks.contract.model import Model
from scrflow.tasks.drivers.drivers import Drivers
from scrflow.tasks.errors import InputError
from scrflow.tasks.estimate import t95
from scrflow.tasks.models.external import External
from scrflow.tasks.proxy.regression import GROUPS, Proxy
from scrflow.tasks.stored import Document
from scrflow.tasks.valuers import valuer_of


def fitted_result(store: RunStore) -> Document:
    location, result = store.files.location, store.finished_result()
    if result["proxy"] is None:
        raise InputError(no_proxy(result["method"], location))
    return result


def run_warnings(store: RunStore) -> list[str]:
    """Those of a finished run. A failed validation comes first."""
    result, manifest = fitted_result(store), store.manifest
    has_failed = result["validation"] is not None and not result["validation"]["passed"]
    failure = ["The proxy failed its validation, so the group's figures may be wrong by more than their intervals."]
    own = [f"Its own run warned: {text}" for text in result["warnings"]]
    if gap := gap_warning(result["proxy"], result["scr"]):
        own.insert(0, gap)
    notices = outdated_notices(manifest.job, manifest.corrections, ModelCode.of(store))
    return (failure if has_failed else []) + notices + own


def _direction(model: Model, proxy: Proxy, value0: float) -> float:
    state = Drivers.of(model).trial_state()
    return direction(model, state, proxy.predict(state), value0)


def _today_error(result: Document) -> float:
    """Where the proxy's level rests on a reference, that has an error too, and much of today's cancels against it."""
    if (paired := (result.get("errors") or {}).get("reference and today")) is not None:
        return float(paired)
    return t95(GROUPS - 1) * float(result["value0_standard_error"] or 0.0)


@dataclass(frozen=True)
class UnitCopy:
    """Its fields are part of the store's format. Most are those of `Fitted`."""

    fit: Document
    value0: float | None
    today_error: float
    seed: int
    ranges: dict[str, list[float]]
    base: dict[str, float]
    fixed: dict[str, float]
    direction: float
    recipe: Document | None
    """None if the loss is simply today's value less a scenario's."""
    inputs: dict[str, bytes]

    @classmethod
    def of(cls, store: RunStore) -> "UnitCopy":
        """This builds the unit's model, and so runs the source that its store holds."""
        result, manifest, recipe = fitted_result(store), store.manifest, recipe_to_run(store)
        if vouched := manifest.job["model"].get("vouched"):  # `resume` may have added some
            recipe = replace(recipe, parameters=recipe.parameters | {"vouched": vouched})
        model, fit = build(checked_again(recipe)), result["proxy"]["fit"]
        if recipe.shipment is not None:
            shipment, inputs = recipe.shipment.only_named(recipe.inputs)
            recipe = replace(recipe, shipment=shipment, inputs=inputs)
        held = valuer_of(model).held
        # On fitting files, today's value has a standard error only where it is neither stated nor the proxy's.
        value0 = model.value0() if held and result["value0_standard_error"] is None else result["value0"]
        require_loss_of_drivers(model, tuple(fit["drivers"]), value0 or 0.0, "its run cannot join a group")
        return cls(
            fit=fit,
            value0=value0,
            today_error=_today_error(result),
            seed=manifest.job["seed"],
            ranges={driver["name"]: [driver["low"], driver["high"]] for driver in result["proxy"]["drivers"]},
            base=Drivers.of(model).stated_base,
            fixed=Drivers.of(model).fixed,
            direction=1.0 if held else _direction(model, Proxy.from_document(fit), result["value0"]),
            recipe=None if held else recipe.document(),
            inputs={} if held else recipe.inputs,
        )

    def digest(self, store: RunStore) -> str:
        """Further questions to the unit's store leave it as it is."""
        return digest_of([store.manifest.fingerprint, self.fit, self.value0])

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        document = np.array(json.dumps(asdict(self) | {"inputs": list(self.inputs)}))
        inputs = {f"input {i}": np.frombuffer(data, np.uint8) for i, data in enumerate(self.inputs.values())}
        return {"document": document} | inputs

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]]) -> "UnitCopy":
        """A bare number marks an input of format 2. That copied more of them, so the two are never compared."""
        found, inputs = json.loads(arrays["document"].item()), {k.removeprefix("input "): v for k, v in arrays.items()}
        return cls(**found | {"inputs": {name: inputs[str(i)].tobytes() for i, name in enumerate(found["inputs"])}})

    def fitted(self) -> Fitted:
        proxy = Proxy.from_document(self.fit)
        return Fitted(
            model=Model(External()) if self.recipe is None else build(Recipe.from_document(self.recipe, self.inputs)),
            loss=ProxyLoss.of(proxy, self.value0 or 0.0),
            ranges={name: (low, high) for name, (low, high) in self.ranges.items()},
            base=self.base,
            fixed=self.fixed,
            has_value0=self.value0 is not None,
            direction=self.direction,
            today_error=self.today_error,
            seed=self.seed,
        )


def is_same_external(one: bytes, other: bytes) -> bool:
    """Of two stored copies. A unit of model `external` gives a group nothing but its proxy and today's value."""
    old, new = (UnitCopy.from_arrays(np.load(io.BytesIO(data))) for data in (one, other))
    are_external = all(copy.recipe is None or copy.recipe["name"] == "external" for copy in (old, new))
    return are_external and replace(old, recipe=None, inputs={}) == replace(new, recipe=None, inputs={})


def copies_with_commands(inputs: dict[str, bytes]) -> dict[str, bytes]:
    """Those of a group's inputs, with each command hidden. Format 2 has them in clear."""
    found = {}
    for name in (name for name in inputs if name.startswith(f"{ARRAYS}unit ")):
        arrays = dict(np.load(io.BytesIO(inputs[name])))
        copy = json.loads(arrays["document"].item())
        recipe = copy["recipe"] and recipe_with_stand_ins(copy["recipe"])
        if recipe and is_hidden(recipe["parameters"].get("command")):
            arrays["document"] = np.array(json.dumps(copy | {"recipe": recipe}))
            np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
            found[name] = buffer.getvalue()
    return found
