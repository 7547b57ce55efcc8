"""NumPy and BLAS round differently on different processors, so a store says which took part."""

import html
import json
import os
import platform

import numpy as np
import pytest
from support import own_job_file, scrflow, scrflow_json

WIDER = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])


@pytest.mark.long
@pytest.mark.skipif(not WIDER, reason="NumPy has no instructions to do without on this processor")
def test_the_store_and_the_audit_trail_name_each_kind_of_processor(tmp_path):
    file, store, page = own_job_file(tmp_path), tmp_path / "job.zarr", tmp_path / "report.html"
    older = os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(WIDER)}
    scrflow_json("run", file, "--workers", 1, env=older)
    scrflow_json("run", file, "--workers", 1, "--set", "method.outer=3000")
    manifest = json.loads((store / "zarr.json").read_text())["attributes"]
    first, second = (found["processor"] for found in manifest["versions"])
    assert first != second and second.startswith(platform.machine()) and second.endswith(WIDER[-1])
    assert {group["versions"]["processor"] for group in manifest["model"]["workers"]} == {first, second}
    assert scrflow("report", store, "--out", page).returncode == 0
    text = html.unescape(page.read_text())
    assert [text.count(f">{kind}<") for kind in (first, second)] == [2, 2]  # for the coordinator and for its worker
    assert "on another kind of processor" in text
