"""What `status` and `verify` report. Both only read, so they are safe during a run."""

from typing import Any

from scrflow.pipeline.result import Result
from scrflow.storage.claim import live_driver
from scrflow.storage.store import RunStore


def status(store: RunStore) -> dict[str, Any]:
    stages = []
    for stage in store.stages():
        recorded = store.blocks(stage).recorded()
        done = [block in recorded for block in store.wanted_blocks(stage)]
        if done:
            stages.append({"name": stage.name, "blocks_done": sum(done), "blocks": len(done)})
    driver, result = live_driver(store.files), Result._stored(store)
    finished = (result is not None or store.manifest.is_study) and all(
        stage["blocks_done"] == stage["blocks"] for stage in stages
    )
    return {
        "store": store.files.location,
        "state": "running" if driver else "finished" if finished else "stopped",
        "driver": driver,
        "stages": stages,
        "result": result.to_dict() if result and finished else None,
    }


def status_text(store: RunStore, found: dict[str, Any], resume_command: str) -> str:
    lines = [f"{found['store']}: {found['state']}" + (f" ({found['driver']})" if found["driver"] else "")]
    width = max((len(stage["name"]) for stage in found["stages"]), default=0)
    for stage in found["stages"]:
        done, total = stage["blocks_done"], stage["blocks"]
        lines.append(f"  {stage['name']:<{width}}  {done:,} of {total:,} blocks ({100 * done // max(total, 1)}%)")
    if store.manifest.is_study:
        lines.append("This is a study. Its `scrflow study` command continues it, or shows its results.")
    elif found["state"] == "finished":
        lines += ["", str(Result._stored(store))]
    elif found["state"] == "stopped":
        lines.append(f"To continue: {resume_command}")
    return "\n".join(lines)


def verify(store: RunStore) -> dict[str, Any]:
    damage = store.damaged_files()
    for stage in store.stages():
        damage += store.damaged_blocks(stage)
    progress = status(store)["stages"]
    return {
        "store": store.files.location,
        "blocks_checked": sum(len(store.blocks(stage).recorded()) for stage in store.stages()),
        "blocks_to_do": sum(stage["blocks"] - stage["blocks_done"] for stage in progress),
        "damage": [vars(found) for found in damage],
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
