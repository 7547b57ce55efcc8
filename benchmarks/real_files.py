"""Public policy files and life tables, each through `scrflow run`: python benchmarks/real_files.py FOLDER

The folder holds `policies/` and `mortality/`, with the files named below; none ships with scrflow. Each figure is
compared with one read from the file by other means. Exits 1 if any differs.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from harness import SCRFLOW

# One year's cover of 1 for a man and for a woman aged 65 is worth their qx.
COVER = "id,type,age,sex,term,fund\nman,term,65,M,1,1\nwoman,term,65,F,1,1\n"
TABLES = {
    "Human Mortality Database": (
        '{ male = "@/ITA.mltper_1x1.txt", female = "@/ITA.fltper_1x1.txt", year = 2016 }',
        [0.01073, 0.00586],
    ),
    "ISTAT": ('"@/ISTAT_Italia_2014_Maschi.csv"', [0.01158599] * 2),
    "XTbML": ('"@/xtbml_t2704_IPS55_M.xml"', [0.006339] * 2),
    "DAV 2004 R": (
        '{ file = "@/Germany_Annuities_DAV2004R.csv", male.column = "L", female.column = "M" }',
        [0.008886, 0.00483],
    ),
}
LIFELIB = """policies = "@/lifelib_savings_10000.xlsx"
group_by = "spec_id"
columns = { age = "age_at_entry", term = "policy_term", fund = "sum_assured", elapsed_months = "duration_mth" }
codes.term = { 9999 = "life" }
constants.type = "term"
"""
PROPHET = """policies = "@/prophet_C123456.rpt"
constants.type = "term"
[model.columns]
age = "AGE_AT_ENTRY"
term = "POL_TERM_Y"
elapsed_months = "DURATIONIF_M"
fund = "SUM_ASSURED"
count = "INIT_POLS_IF"
"""
SIMBEL = """policies = "@/simbel_ep_euro1.csv"
columns = { term = "terme", fund = "pm", guarantee = "pm_gar", count = "nb_contr", sex = "num_tab_mort" }
codes.sex = { TM1 = "male", TM2 = "female" }
constants.type = "unit-linked"
"""


def result_of(keys, source):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cover.csv").write_text(COVER)
        job = Path(folder, "job.toml")
        keys = keys.replace("@", source.absolute().as_posix())
        job.write_text(f'[method]\nname = "exact"\nouter = 2048\n[model]\nname = "portfolio"\n{keys}')
        done = subprocess.run([*SCRFLOW, "run", job, "--cluster", "inline", "--json"], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout)


def checks(folder):
    for name, (keys, expected) in TABLES.items():
        result = result_of(f'policies = "cover.csv"\ngroup_by = "policy"\nmortality = {keys}', folder / "mortality")
        found = [round(group["value0"], 10) for group in result["groups"]]
        yield f"{name}: qx at 65 of {found}", found == expected

    book = pd.read_excel(folder / "policies/lifelib_savings_10000.xlsx", engine="openpyxl")
    sums = book.policy_count * book.sum_assured
    result = result_of(LIFELIB, folder / "policies")
    for line in (
        f"term: {book.policy_count.sum():,} contracts, funds {sums.sum():,.2f}.",
        f"{(book.policy_count == 0).sum():,} rows have a count of 0.",
    ):
        yield f"lifelib: {line}", line in result["inputs"]
    whole_life = sum(group["value0"] for group in result["groups"] if group["name"] in "CD")
    gap = whole_life / sums[book.policy_term == 9999].sum() - 1
    yield "lifelib: whole-life cover is worth its funds", abs(gap) < 1e-12

    for name, keys, line in (
        ("Prophet", PROPHET, f"term: 3 contracts, funds {540_000 + 250_000.5 + 480_000:,.2f}."),
        ("SimBEL", SIMBEL, "unit-linked: 2 contracts, funds 233.92, guarantees 233.92."),
    ):
        yield f"{name}: {line}", line in result_of(keys, folder / "policies")["inputs"]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    outcomes = list(checks(Path(sys.argv[1])))
    print("\n".join(f"{'agrees ' if agrees else 'DIFFERS'}  {what}" for what, agrees in outcomes))
    sys.exit(not all(agrees for _, agrees in outcomes))
