"""Every pairing of built-in model, method and sampler either works or is refused with the reason."""

import json

import numpy as np
import pytest

from scrflow.pipeline import InputError, Job, Result
from scrflow.pipeline.methods import METHODS
from scrflow.pipeline.runs.coordinator import findings_of
from scrflow.pipeline.runs.preparation import prepare
from scrflow.pipeline.runs.studies import MemoryEngine
from scrflow.pipeline.runtime.process_settings import computing
from scrflow.tasks.models import BUILT_IN
from scrflow.tasks.sampling.samplers import SAMPLERS

LEVEL = 0.95  # a tenth of the scenarios that the usual level needs
NORMAL = {"distribution": "normal", "base": 0.0, "deviation": 1.0}
PARAMETERS = {
    "equity-linked": {"maturity": 3.0},
    "external": {"fitting": "fitting.csv", "risk_drivers": {"a": NORMAL, "b": NORMAL}},
    "group": {"units": {"one": {"loss": "a"}}, "risk_drivers": {"a": NORMAL | {"deviation": 5.0}}},
    "life-insurer": {"years": 3},
    "participating": {"months": 15},
    "portfolio": {"policies": "book.csv", "steps_per_year": 1},
    "put": {"maturity": 2.0},
    "quadratic": {"outer_share": 0.5},
    "savings": {"term": 3},
}
SIZES = {
    "dimension": {"samples": 128},
    "exact": {"outer": 2048},
    "guided": {"budget": 100_000},
    "lsmc": {"outer": 2048, "inner": 16},
    "mean": {"samples": 512},
    "metamodel": {"outer": 1024, "inner": 16, "representatives": 20, "held_out": 10},
    "mlmc": {"budget": 200_000},
    "nested": {"outer": 1024, "inner": 128},
}
OWN_LSMC = {
    "external": {},
    "group": {"forecast": 4096},
    "life-insurer": SIZES["lsmc"] | {"basis": "adaptive"},  # degree 4 would make 1,001 terms
    "put": SIZES["lsmc"] | {"degree": 6},  # degree 4 misfits by 1%, and the interval does not claim to cover misfit
}
EXTERNAL_SCR = 5 * 1.6448536269514722  # the value is 3 a + 4 b


def refusal(model, method, sampler):
    """The reason that the user is given, or None for a pairing that works."""
    if sampler == "sparse-grid" and method != "mean":
        return "a sparse grid gives a mean and no sample"
    if model == "external" and method != "lsmc":
        return 'only "lsmc" works with an external model'
    if model == "group" and method != "lsmc":
        return 'only "lsmc" works with a group'
    if method == "metamodel" and model != "portfolio":
        return "regresses on the type, age, sex and term of each policy"
    if method == "exact" and model in ("life-insurer", "participating", "savings"):
        return "Method exact needs the model to have a method `exact`"
    if method in ("mean", "dimension") and model == "quadratic":
        return "needs the model to have a method `today`"
    return None


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points = np.random.default_rng(1).uniform(-6, 6, (200, 2)).tolist()
    rows = "".join(f"{i},{a},{b},{3 * a + 4 * b}\n" for i, (a, b) in enumerate(points))
    (tmp_path / "fitting.csv").write_text("id,a,b,value\n" + rows)
    rows = "".join(f"{i},unit-linked,{40 + i % 2},male,{2 + i % 3},100,{90 + i / 2}\n" for i in range(60))
    (tmp_path / "book.csv").write_text("id,type,age,sex,term,fund,guarantee\n" + rows)


def findings(model, method, sampler, **sizes):
    tables = {"model": {"name": model, **PARAMETERS[model]}, "risk": {"level": LEVEL}}
    sizes = (OWN_LSMC.get(model, SIZES[method]) if method == "lsmc" else SIZES[method]) | sizes
    prepared = prepare(Job(**tables, method={"name": method, "sampler": sampler, **sizes}))
    with computing():
        return findings_of(prepared, MemoryEngine(prepared.problem.model, prepared.problem.seed))


def exact_scr(model, found):
    if model == "portfolio":
        return findings(model, "exact", "sobol", outer=2**14).scr
    return EXTERNAL_SCR if model in ("external", "group") else found.exact_scr


@pytest.mark.parametrize("sampler", [*SAMPLERS, "sparse-grid"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", BUILT_IN)
def test_a_pairing_works_or_is_refused_with_the_reason(model, method, sampler):
    if reason := refusal(model, method, sampler):
        with pytest.raises(InputError, match=reason):
            findings(model, method, sampler)
        return
    found = findings(model, method, sampler)
    json.dumps(vars(found), allow_nan=False)
    assert model in str(
        Result(**vars(found), model=model, method=method, blocks_computed=0, blocks_reused=0, seconds=0.0, store="")
    )
    if method == "dimension":
        assert 1 <= found.effective_dimension["truncation"] <= found.effective_dimension["nominal"]
    elif method == "mean":
        assert found.variance > 0
        if (exact := found.exact_mean) is not None:
            # A sparse grid's error is only an indication, and these payoffs have a kink.
            allowed = 0.02 * exact if sampler == "sparse-grid" else 5 * found.standard_error
            assert abs(found.mean - exact) <= allowed
    else:
        low, high = found.interval
        assert low <= found.scr <= high
        if (exact := exact_scr(model, found)) is not None:
            assert abs(found.scr - exact) <= 3 * (high - low) / 2 < abs(exact)
