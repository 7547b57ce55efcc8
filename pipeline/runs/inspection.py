"""What `status` and `verify` report. Both only read, so they are safe during a run."""

import textwrap
from pathlib import Path, PureWindowsPath
from typing import Any

from scrflow.pipeline.results.result import finished_run
from scrflow.pipeline.runtime.outside.desk import WAITING
from scrflow.pipeline.runtime.outside.exchange import instructions
from scrflow.pipeline.schema.corrections import ModelCode, outdated_notices
from scrflow.storage.store.claim import live_coordinator
from scrflow.storage.store.requests import Ledger, latest_hand_off
from scrflow.storage.store.run_store import RunStore
from scrflow.tasks.outside.rows import is_by_item


def _awaited(store: RunStore) -> dict[str, Any]:
    """Its paths are where the job's folder is now, or relative to that folder if it is not found."""
    from scrflow.pipeline.runs.job_folder import find_home  # slow to import

    awaited, home = dict(store.manifest.decisions[WAITING]), find_home(store)
    if not Path(store.manifest.job["model"]["exchange"]).expanduser().is_absolute():
        folder = Path(home.folder if home else "", store.manifest.job["model"]["exchange"])
        files = awaited.keys() & {"request", "scenarios", "results"}
        awaited |= {key: str(folder / PureWindowsPath(awaited[key]).name) for key in files}
    return awaited


def status(store: RunStore) -> dict[str, Any]:
    stages = []
    for stage in store.stages():
        recorded = store.blocks(stage).recorded()
        done = [block in recorded for block in store.wanted_blocks(stage)]
        if done and not is_by_item(stage):
            stages.append({"name": stage.name, "blocks_done": sum(done), "blocks": len(done)})
    coordinator, result = live_coordinator(store.files), store.manifest.result
    finished = (result is not None or store.manifest.is_study) and all(
        stage["blocks_done"] == stage["blocks"] for stage in stages
    )
    awaited = _awaited(store) if WAITING in store.manifest.decisions and not (coordinator or finished) else None
    return {
        "store": store.files.location,
        "state": "running" if coordinator else "finished" if finished else "waiting" if awaited else "stopped",
        "driver": coordinator,
        "waiting_for": awaited,
        "requests": latest_hand_off(store.files),
        "stages": stages,
        "result": finished_run(store).to_dict() if result and finished else None,
    }


def status_text(store: RunStore, found: dict[str, Any], resume_command: str) -> str:
    lines = [f"{found['store']}: {found['state']}" + (f" ({found['driver']})" if found["driver"] else "")]
    width = max((len(stage["name"]) for stage in found["stages"]), default=0)
    for stage in found["stages"]:
        done, total = stage["blocks_done"], stage["blocks"]
        lines.append(f"  {stage['name']:<{width}}  {done:,} of {total:,} blocks ({100 * done // max(total, 1)}%)")
    if (requests := found["requests"]) and found["state"] in ("running", "stopped"):
        lines.append("  hand-off {hand_off}: {answered:,} of {asked:,} requests have an answer".format(**requests))
    if store.manifest.is_study:
        lines.append("This is a study. Its `scrflow study` command continues it, or shows its results.")
    elif found["state"] == "finished":
        lines += ["", str(finished_run(store))]
        for notice in outdated_notices(store.manifest.job, store.manifest.corrections, ModelCode.of(store)):
            lines += ["", textwrap.fill(f"Warning: {notice}", 100)]
    elif found["state"] == "waiting" and not Path(found["waiting_for"]["request"]).is_absolute():
        lines.append(instructions(found["waiting_for"]))
        lines.append("Both are in the job's folder, which was not found. To continue: scrflow run JOB --store STORE")
    elif found["state"] == "waiting":
        has_come = Path(found["waiting_for"]["results"]).exists()
        lines.append(instructions(found["waiting_for"]))
        if has_come:
            lines.append("That file is there now.")
        lines.append(f"To continue: {resume_command}")
    elif found["state"] == "stopped":
        lines.append(f"To continue: {resume_command}")
    return "\n".join(lines)


def verify(store: RunStore) -> dict[str, Any]:
    damage = store.damaged_files()
    for stage in store.stages():
        damage += store.damaged_blocks(stage)
    damage += Ledger.read(store.files).damage
    progress = status(store)["stages"]
    return {
        "store": store.files.location,
        "blocks_checked": sum(len(store.blocks(stage).recorded()) for stage in store.stages()),
        "blocks_to_do": sum(stage["blocks"] - stage["blocks_done"] for stage in progress),
        "damage": [{"key": found.key, "problem": found.problem} for found in damage],
    }


def verify_text(found: dict[str, Any], resume_command: str) -> str:
    lines = [f"{damage['problem']:<10} {damage['key']}" for damage in found["damage"]]
    checked = f"{found['blocks_checked']:,} blocks checked"
    if lines:
        lines.append(f"{checked}: {len(lines):,} damaged file(s). To compute just those again: {resume_command}")
    else:
        to_do = f" {found['blocks_to_do']:,} are still to be computed." if found["blocks_to_do"] else ""
        lines.append(f"{checked}: no damage.{to_do}")
    return "\n".join(lines)
