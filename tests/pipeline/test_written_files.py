"""A file that a user asks for is named for what it holds, and is whole or absent."""

import contextlib
import os
import resource
import subprocess
from pathlib import Path
from unittest import mock

import pytest
from capital_cases import external_job, linear_value
from support import COMMAND, contents, job, own_job_file, scrflow

from scrflow.pipeline import InputError, compare, run, study
from scrflow.storage.writers.user_files import write_whole


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    return run(external_job(folder / "fit.csv", linear_value(), method={"forecast": 4096}), folder / "run.zarr")


@contextlib.contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        with mock.patch("sys.dont_write_bytecode", True):  # Python would keep a module's cache that is cut short
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("name", ["close.PARQUET", "close.docx", "close.html.gz", "close.json"])
def test_an_ending_must_fit_what_is_written(result, tmp_path, name):
    studied = study(job("put", "exact", outer=1024), 2)
    for write in (result.report, compare(result, result).report, studied.to_csv):
        with pytest.raises(InputError, match="would hold"):
            write(tmp_path / name)
    with pytest.raises(InputError, match="would be a folder"):
        result.report(tmp_path / "close.html", csv=tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_commands_refuse_a_workbook_too(result, tmp_path):
    for command in (["export", result.store], ["study", own_job_file(tmp_path), "--repeats", 2]):
        done = scrflow(*command, "--out", "terms.ods", cwd=tmp_path)
        assert done.returncode == 2 and "terms.ods" in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.toml", "mine.py"]


def test_a_report_with_no_room_leaves_the_earlier_one(result, tmp_path):
    result.report(tmp_path / "close-2031.12")
    before = contents(tmp_path)
    for name in ("close-2031.12", "new.html", "new.xlsx"):
        with pytest.raises(InputError, match=f"Cannot write .*{name}.*Make room"), files_of_at_most(20_000):
            result.report(tmp_path / name, csv=tmp_path / "tables")
    assert contents(tmp_path) == before


def test_no_file_of_a_set_is_replaced_unless_all_fit(tmp_path):
    (tmp_path / "first.csv").write_text("old")
    with pytest.raises(InputError, match=r"second\.csv"), files_of_at_most(100):
        write_whole({tmp_path / "first.csv": b"new", tmp_path / "second.csv": bytes(101)})
    assert contents(tmp_path) == {"first.csv": b"old"}


def test_a_replaced_file_keeps_its_links_and_its_permissions(tmp_path):
    (private := tmp_path / "private.csv").touch(0o600)
    (tmp_path / "latest.csv").symlink_to(private)
    write_whole({tmp_path / "latest.csv": b"new", Path(os.devnull): b"nothing"})
    assert (private.read_bytes(), private.stat().st_mode & 0o777) == (b"new", 0o600)


def test_printed_output_that_is_cut_short_is_an_error():
    with Path("/dev/full").open("w") as file:
        done = subprocess.run([*COMMAND, "example", "nested"], stdout=file, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and "cut short" in done.stderr and "Traceback" not in done.stderr


def test_a_file_in_pieces_is_whole_or_left_as_it_was(tmp_path):
    def broken():
        yield b"half"
        raise KeyboardInterrupt

    path = tmp_path / "set.csv"
    write_whole({path: iter([b"one,", b"two"])})
    with pytest.raises(KeyboardInterrupt):
        write_whole({path: broken()})
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"one,two"]
