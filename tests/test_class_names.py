"""A class name has one meaning, so that a reader need not look up which module it came from."""

import re
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_two_classes_share_a_name():
    """Private ones aside, which are seen only in their own module."""
    homes = defaultdict(list)
    for folder in ("deploy", "pipeline", "storage", "tasks"):
        for file in (ROOT / folder).rglob("*.py"):
            for name in re.findall(r"^class ([A-Z]\w*)", file.read_text("utf-8"), re.MULTILINE):
                homes[name].append(file.relative_to(ROOT).as_posix())
    assert homes["Result"] == ["pipeline/results/result.py"]
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}
