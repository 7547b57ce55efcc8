"""The manual is checked against the code, and its commands and programs are run."""

import dataclasses
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from support import scrflow

from scrflow.pipeline import Job, Result
from scrflow.pipeline.methods import METHODS
from scrflow.tasks.models import BUILT_IN

ROOT = Path(__file__).parent.parent
PAGES = {
    str(path.relative_to(ROOT)): path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
}
RUNNABLE = re.compile(r"```(sh|python|toml)\n(.*?)```", re.DOTALL)


def test_every_key_table_is_there_and_matches_the_schema():
    refreshed = runpy.run_path(str(ROOT / "docs" / "key_tables.py"))["refreshed"]
    assert [name for name, text in PAGES.items() if refreshed(text) != text] == [], "run docs/key_tables.py"
    everything = "".join(PAGES.values())
    assert [schema for schema in (*METHODS.values(), *BUILT_IN.values()) if f"keys: {schema} " not in everything] == []
    assert "| None |" not in everything


def test_every_field_of_the_result_is_described():
    assert [f.name for f in dataclasses.fields(Result) if f"`{f.name}`" not in PAGES["docs/commands.md"]] == []


def test_links_lead_somewhere():
    links = [(name, link) for name, text in PAGES.items() for link in re.findall(r"\]\(([^)#]+)", text)]
    assert [(name, link) for name, link in links if not (ROOT / name).parent.joinpath(link).exists()] == []


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if re.search("```(sh|python)\n", text)])
def test_the_page_runs(page, tmp_path):
    """A block that starts with a file's name is saved under it. Blocks marked `console` need a cluster."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in RUNNABLE.findall(PAGES[page]):
        if name := re.match(r"# (\S+\.(?:py|toml))\n", code):
            (tmp_path / name[1]).write_text(code)
        elif language != "toml" and not code.startswith("make "):
            command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
            done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"


def test_every_example_is_listed_and_is_a_valid_job():
    files = sorted((ROOT / "pipeline" / "examples").glob("*.toml"), key=lambda file: file.name)
    assert [line.split()[0] for line in scrflow("example").stdout.splitlines()] == [file.stem for file in files]
    assert {Job.from_file(file).to_dict()["method"]["name"] for file in files} == set(METHODS)
