"""The report as its reader meets it: the parsed page, its CSV files, and the page in a browser."""

import collections
import dataclasses
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from report_cases import Page, crowded
from scipy.stats import norm
from support import job, own_model, scrflow

from scrflow.pipeline import InputError, Job, RunError, open_run, resume, run
from scrflow.pipeline.results.report import details
from scrflow.pipeline.results.report.lead import lead
from scrflow.pipeline.results.report.page import rendered

NAMES = ["<script>alert(1)</script>", "=1+1", "$x$", "_a & 保险"]
# The loss is the sum of two normal drivers, of variances 1 and 4. The other two groups lose nothing.
GROUPS = f"""
outer_dimension, policies, value0 = 2, {NAMES!r}, [10.0, 20.0, 1.0, 1.0]

def __init__(self, table=None):
    pass

def outer(self, z):
    return {{"<b>": z[0], "$y^$": 2 * z[1]}}

def exact(self, state):
    x, y = state["<b>"], state["$y^$"]
    return np.array([10 + x, 20 + y, 1 + 0 * x, 1 + 0 * x])

def inner(self, state, z):
    return self.exact(state) + 0.1 * z[0]

def policy_loss(self, state, values, value0):
    return values - value0[:, None]

def loss(self, state, value, value0):
    return value - value0
"""
OUTER, TABLE = 2**16, b"a,b\n1,2\n"


def page_of(result, folder):
    return Page(result.report(folder / "page.html").read_text("utf-8"))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "table.csv").write_bytes(TABLE)
    parameters = {"table": str(folder / "table.csv")}
    what_if = {"levels": [0.99]}
    settings = {"outer": OUTER, "degree": 2, "validation": {"inner": 64}, "what_if": what_if}
    return run(job(own_model(folder, GROUPS), "lsmc", parameters=parameters, **settings), folder / "my run.zarr")


@pytest.fixture(scope="module")
def written(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("written")
    return result.report(folder / "page.html", csv=folder / "tables")


@pytest.fixture(scope="module")
def page(written):
    return Page(written.read_text("utf-8"))


@pytest.fixture
def small(tmp_path):
    return run(job(own_model(tmp_path), outer=2000, inner=4), tmp_path / "run.zarr")


def test_the_page_leads_with_the_scr_and_gives_a_validator_what_its_interval_covers(result, page):
    low, high = result.interval
    assert float(page.within("strong")[0]) == pytest.approx(result.scr, abs=(high - low) / 8)
    first = ["95% interval", "What they leave out", "Contents", "Each one's mean loss", "The interval covers"]
    later = ["Outer sampling", "Proxy misfit", "It does not cover", f"{result.scr:.5f} {low:.5f} {high:.5f}"]
    places = [page.text.index(text) for text in (*first, *later)]
    assert places == sorted(places)
    assert [float(cell) for cell in page.table("key-figures.csv")[0][1:4]] == [result.scr, low, high]


def test_warnings_come_before_every_table(small, tmp_path):
    text = page_of(small, tmp_path).text
    assert small.warnings and all(text.index(warning) < text.index("Key figures") for warning in small.warnings)
    assert "no warnings" not in text


def test_the_page_refers_to_nothing_outside_itself(page):
    links = [link for name in ("href", "xlink:href", "src") for link in page.attributes(name)]
    ids = page.attributes("id")
    assert len(ids) == len(set(ids))
    assert links and [link for link in links if not link.startswith("data:") and link[1:] not in ids] == []


def assert_names_are_text(page):
    assert "script" not in {tag for tag, _ in page.elements}
    for tag in ("td", "text"):
        assert {*NAMES, "<b>", "$y^$"} <= set(page.within(tag))


def test_names_stay_text_in_the_page_its_plots_and_its_csv_files(page):
    assert_names_are_text(page)
    assert {row[0] for row in page.table("groups.csv")} == {*NAMES, "'=1+1"} - {"=1+1"}


def test_every_table_has_a_csv_file(page, written):
    assert {file.name: file.read_bytes() for file in (written.parent / "tables").iterdir()} == page.downloads
    assert page.within("a").count("CSV") == sum(text.startswith("Table ") for text in page.within("i")) > 10


@pytest.mark.parametrize("basis", ["monomial", "hermite", "legendre", "optimal", "adaptive"])
def test_a_reader_can_work_out_the_proxy_from_its_tables(tmp_path, basis):
    """The value is x + x^2 + x y, with no noise."""
    model = """
    outer_dimension = 2
    def outer(self, z): return {"x": 1 + z[0], "y": 3 * z[0] + z[1]}
    def inner(self, s, z): return s["x"] + s["x"] ** 2 + s["x"] * s["y"] + 0 * z[0]
    def driver_law(self):
        covariance = np.array([[1.0, 3.0], [3.0, 10.0]])
        return [1.0, 0.0], covariance, np.diag([2.0, 3.0]) + covariance, covariance
    """
    size = {"terms": 6} if basis == "optimal" else {"degree": 2}
    found = run(job(own_model(tmp_path, model), "lsmc", outer=4000, basis=basis, **size))
    tables = {table.title: table.rows for table in details.proxy(found)}
    point, x = {"x": 2.0, "y": -1.5}, collections.Counter()
    for name, driver, centre, weight in tables["Proxy coordinates"]:
        x[name] += weight * (point[driver] - centre)
    factors = {"constant": 1.0}
    for name, u in x.items():
        factors |= {name: u, f"{name}^2": u * u, f"He2({name})": u * u - 1, f"P2({name})": (3 * u * u - 1) / 2}
    terms = [c * np.prod([factors[f] for f in term.split(" · ")]) for term, _, c in tables["Proxy terms"]]
    assert sum(terms) == pytest.approx(3.0, rel=1e-8)


def test_the_tail_scenario_is_that_of_normal_drivers(page):
    beyond = norm.pdf(norm.ppf(0.995)) / 0.005
    shifts = {row[0]: float(row[-1]) for row in page.table("tail-scenario.csv")}
    assert shifts == pytest.approx({"<b>": beyond / 5**0.5, "$y^$": 2 * beyond / 5**0.5}, abs=4 / (OUTER / 200) ** 0.5)


def test_the_audit_trail(result, page):
    files = {name.rpartition("/")[2]: digest for _, name, digest in page.table("files.csv")}
    expected = {"table.csv": TABLE, "mine.py": Path(result.store).with_name("mine.py").read_text().encode()}
    assert files == {name: hashlib.sha256(data).hexdigest() for name, data in expected.items()}
    assert {("method.outer", str(OUTER)), ("risk.level", "0.995")} <= set(map(tuple, page.table("job.csv")))
    assert sum(int(row[2]) for row in page.table("stages.csv")) == result.inner_paths
    assert ["numpy", np.__version__] in page.table("versions.csv")


def test_the_plots_are_the_pages_and_show_the_right_numbers(result, page):
    with matplotlib.rc_context({"text.usetex": True}):
        plots = result.plots()
    assert list(plots) == page.attributes("id", "figure")
    assert set(plots) == {
        *("loss_distribution", "convergence", "curves", "surfaces", "qq", "validation_errors"),
        *("groups", "tail_scenario", "what_if", "percentiles", "proxy_check"),
    }
    assert plots["qq"]._repr_png_().startswith(b"\x89PNG")
    body = plots["loss_distribution"].axes[0]
    assert [line.get_xdata()[0] for line in body.lines] == [result.scr, result.expected_shortfall]
    edges = np.array([(bar.get_x(), bar.get_x() + bar.get_width()) for bar in body.patches])
    shares = np.diff(norm.cdf(edges, scale=5**0.5))[:, 0]
    heights = [bar.get_height() / 100 for bar in body.patches]
    np.testing.assert_allclose(heights, shares, atol=4 * np.sqrt(shares.max() / OUTER))
    surface = plots["surfaces"].axes[0]
    corner = surface.collections[0].get_paths()[-1].vertices
    assert surface.get_xlabel().startswith(r"\$y^\$") and corner[:, 0].min() > corner[:, 0].max() / 2


@pytest.mark.parametrize(
    ("model", "method", "settings", "plots"),
    [
        ("put", "exact", {"outer": 8192}, "percentiles loss_distribution convergence"),
        ("put", "mlmc", {"budget": 10**7}, "percentiles loss_distribution convergence levels"),
        ("put", "guided", {"budget": 12 * 10**5}, "percentiles loss_distribution proxy_check convergence curves"),
        ("participating", "mean", {"samples": 256}, "balance_sheet"),
        ("participating", "dimension", {"samples": 64, "superposition": False}, "effective_dimension"),
    ],
)
def test_each_method_has_its_plots_with_labelled_axes(tmp_path, model, method, settings, plots):
    parameters = {"months": 12} if model == "participating" else {}
    found = run(
        Job(model={"name": model, **parameters}, method={"name": method, **settings}, cluster={"kind": "inline"})
    )
    page = page_of(found, tmp_path)
    assert page.attributes("id", "figure") == plots.split()
    assert ("These are the proxy's losses" in page.text) == (method == "guided")
    for plot in found.plots().values():
        assert all(axes.get_xlabel() and "(" in (axes.get_ylabel() or plot.get_supylabel()) for axes in plot.axes)


def test_a_loss_that_never_varies_is_drawn(tmp_path):
    found = run(job(own_model(tmp_path, "def exact(self, state): return 0 * state['x']"), "exact", outer=4000))
    bars = found.plots()["loss_distribution"].axes[0].patches
    assert max(bar.get_height() for bar in bars) > 99
    assert "nan" not in page_of(found, tmp_path).text.split()


def test_the_command_needs_neither_the_model_nor_numba(result, tmp_path):
    shutil.copytree(result.store, tmp_path / "run.zarr")
    command = [sys.executable, "-X", "importtime", "-m", "scrflow.pipeline", "report", "run.zarr"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == f"Wrote {tmp_path / 'run.html'}\n"
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "jinja2" in imported and not imported & {"numba", "mine", "dask", "matplotlib.pyplot"}


def test_only_a_report_is_replaced_unasked(small, tmp_path):
    assert small.report() == small.report() == tmp_path / "run.html"
    (tmp_path / "tables").mkdir()
    for own in (tmp_path / "tables" / "job.csv", tmp_path / "new.html"):
        own.write_text("mine")
        with pytest.raises(InputError, match=f"{own.name} .* nothing was written"):
            small.report(tmp_path / "new.html", csv=tmp_path / "tables")
        assert own.read_text() == "mine" and not (tmp_path / "tables" / "run.csv").exists()
    small.report(own, csv=tmp_path / "tables", overwrite=True)
    assert "Audit trail" in own.read_text("utf-8")


def test_places_that_cannot_take_a_report(small, tmp_path):
    for place, message in (
        ({"path": tmp_path / "absent" / "a.html"}, "there is no folder"),
        ({"path": tmp_path}, "is a folder"),
        ({"path": tmp_path / "run.zarr" / "page.html"}, "inside the store"),
        ({"csv": tmp_path / "mine.py"}, "need a folder"),
        ({"csv": tmp_path / "mine.py" / "tables"}, "Cannot write"),
    ):
        with pytest.raises(InputError, match=message):
            small.report(**place, overwrite=True)
    assert open_run(small.store) == small and not (tmp_path / "run.html").exists()


def test_stores_that_have_no_report(tmp_path):
    failing = "def inner(self, state, z): return state['x'] + z[0] * (np.nan if z[0].size > 1000 else 1)"
    with pytest.raises(RunError):
        run(job(own_model(tmp_path, failing, "failing.py")), tmp_path / "stopped.zarr")
    for store, message in (("stopped", "has not finished"), ("absent", "no scrflow store")):
        done = scrflow("report", f"{store}.zarr", cwd=tmp_path)
        assert done.returncode == 2 and message in done.stderr
    assert not list(tmp_path.glob("*.html"))


def test_an_earlier_result_does_not_borrow_a_later_audit_trail(small):
    resume(small.store)
    small.report()
    resume(small.store, changes={"method.outer": 4000})
    with pytest.raises(InputError, match="another result"):
        small.report()


def test_the_views_of_a_result(result, tmp_path):
    low, high = result.interval
    line = f"Mine by lsmc; SCR (99.5% VaR) {result.scr:.5f}, 95% interval {low:.5f} to {high:.5f}; 1 warning"
    warned = dataclasses.replace(result, warnings=["<script>"])
    assert repr(warned) == f"<Result: {line}>"
    view = Page(warned._repr_html_())
    assert set(NAMES) <= set(view.within("td")) and "script" not in {tag for tag, _ in view.elements}
    assert f"scrflow report '{result.store}'" in str(result)
    assert "result.report(" in str(run(job(own_model(tmp_path), inner=4)))


def printed(written, tmp_path):
    """What Chromium says as it writes page.pdf."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        (pytest.fail if os.environ.get("SCRFLOW_REQUIRE_ALL") else pytest.skip)("there is no chromium on the PATH")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync dump-dom enable-logging=stderr"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [chromium, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    command += [f"--print-to-pdf={tmp_path / 'page.pdf'}", written.as_uri()]
    return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)


def page_count(tmp_path):
    return (tmp_path / "page.pdf").read_bytes().count(b"/Type /Page\n")


def test_the_page_opens_and_prints_in_chromium(written, page, tmp_path):
    done = printed(written, tmp_path)
    assert ":CONSOLE" not in done.stderr  # where a blocked request or a malformed drawing would show
    seen = Page(done.stdout)
    assert_names_are_text(seen)
    assert seen.text == page.text
    assert 4 <= page_count(tmp_path) <= 14


@pytest.mark.long
@pytest.mark.parametrize("warnings", [0, 1, 30])
def test_a_crowded_first_page_prints_on_one_sheet(warnings, tmp_path):
    """The second sheet holds the heading of the contents, and nothing else is left to print."""
    found = crowded(warnings=["Many words, in a LONG warning. " * 20] * warnings)
    html = rendered(lead(found, found.warnings), []).decode()
    (tmp_path / "page.html").write_text(html.replace("</style>", "#warnings { display: none }</style>", 1), "utf-8")
    printed(tmp_path / "page.html", tmp_path)
    assert page_count(tmp_path) == 2
