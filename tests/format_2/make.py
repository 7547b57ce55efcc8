"""Made the archives beside it, which are frozen, with release 65a96ad: python tests/format_2/make.py NAME

Each is a job's whole folder, with the store `job.zarr` exactly as that release left it.
"""

import shutil
import subprocess
import sys
from pathlib import Path

HERE, FOLDER = Path(__file__).parent.resolve(), Path("/tmp/year-end")
DRIVERS = """\
risk_drivers.rate = { base = 0.02, distribution = "normal", deviation = 0.005 }
risk_drivers.equity = { base = 1.0, distribution = "lognormal", mean = 1.05, deviation = 0.15 }
copula = { pairs = [["rate", "equity", 0.2]] }
"""
ENGINE = """\
import csv, random, sys

with open(sys.argv[1], newline="") as request, open(sys.argv[2], "w") as results:
    print("id,value", file=results)
    for row in csv.DictReader(request):
        noise = random.Random(int(row["seed"])).gauss(0, 25) / int(row["paths"]) ** 0.5
        value = 300 + 2000 * float(row["rate"]) - 120 / float(row["equity"]) + noise
        print(f"{row['id']},{value:.6f}", file=results)
"""
OWN_MODEL = """\
import numpy as np
from parts import shift

class Own:
    outer_dimension, inner_dimension, value0 = 1, 1, 7.0
    def __init__(self, table, folder):
        self.level = float(np.loadtxt(table)) + float(np.loadtxt(f"{folder}/loading.txt"))
        self.scale = float(open("scale.txt").read()) * float(np.loadtxt("rare/factor.txt"))
    def outer(self, z): return {"x": self.level + self.scale * z[0]}
    def inner(self, state, z): return shift(state["x"], z[0])
    def loss(self, state, value, value0): return value - value0
"""
TWO_RISKS = """\
from scrflow.pipeline.actuarial import driver_space

class Two:
    outer_dimension, inner_dimension, value0 = 2, 1, 20.0
    driver_space = driver_space({name: {"base": 0.0, "distribution": "normal", "deviation": 1.0} for name in "ab"})
    def outer(self, z): return {"a": z[0], "b": z[1]}
    def inner(self, state, z): return 20 + 4 * state["a"] - 3 * state["b"] + 5 * z[0]
    def loss(self, state, value, value0): return value0 - value
"""
PLAN = """\
import numpy as np
from scrflow.pipeline.actuarial import Curve, HullWhite, ScenarioGenerator

class Plan(ScenarioGenerator):
    def __init__(self):
        rates, funds = HullWhite(Curve("flat", [5], [0.02]), 0.05, 0.01), {"equity": 0.18}
        super().__init__(rates, years=3, fund_volatilities=funds, steps_per_year=1)
    def put(self, table):
        return table.discount_factors[-1] * np.maximum(1.2 - np.prod(1 + table.returns["equity"], axis=0), 0)
    def today(self, z): return self.put(self.table(z))
    def inner(self, state, z): return self.put(self.table(z, state))
    def loss(self, state, value, value0): return value - value0
"""
INLINE = '[cluster]\nkind = "inline"\n'
FITTED = f'[model]\nname = "external"\nfitting = "fit.csv"\n{DRIVERS}[method]\nname = "lsmc"\nforecast = 4096\n'
POINTS = [(0.002 * (i % 21), 0.5 + 0.05 * (i // 21)) for i in range(21 * 28)]
FIT = "id,rate,equity,value\n" + "".join(
    f"{i + 1},{r:.3f},{e:.2f},{300 + 2000 * r - 120 / e + (i * 7 % 11 - 5) / 2:.4f}\n"
    for i, (r, e) in enumerate(POINTS)
)
FILES = {
    "corrected": {},
    "generator": {
        "job.toml": f'[model]\nfactory = "plan.py:Plan"\n[method]\nname = "nested"\nouter = 1024\ninner = 16\n{INLINE}',
        "plan.py": PLAN,
    },
    "guided-capital": {
        "job.toml": '[model]\nfactory = "two.py:Two"\n[method]\nbudget = 30_000\n[risk]\nlevel = 0.9\n'
        f"[capital]\nby_risk = true\nown_funds = 20\n{INLINE}",
        "two.py": TWO_RISKS,
    },
    "lsmc-moves": {
        "job.toml": f'{FITTED}what_if.moves = "moves.csv"\n[capital]\nby_risk = true\n{INLINE}',
        "moves.csv": "date,equity,rate\n2026-01-31,0.95,0.019\n2026-02-28,0.9,0.022\n",
        "fit.csv": FIT,
    },
    "group": {
        "life.toml": FITTED + INLINE,
        "fit.csv": FIT,
        "claims.csv": "probability,claims\n0,-20\n0.5,0\n0.9,15\n0.99,50\n1,90\n",
        "job.toml": '[model]\nname = "group"\nunits.life = { store = "life.zarr", share = 0.8 }\n'
        f'units.nonlife = {{ loss = "claims" }}\n{DRIVERS}'
        'risk_drivers.claims = { base = 0.0, distribution = "empirical", table = "claims.csv" }\n'
        f"[method]\nforecast = 4096\n[capital]\nby_risk = true\n{INLINE}",
    },
    "own-model": {
        "job.toml": '[model]\nfactory = "own.py:Own"\ntable = "level.txt"\nfolder = "./tables"\n'
        f'[files]\nship = ["rare/*.txt"]\n[method]\nname = "nested"\nouter = 1024\ninner = 64\n{INLINE}',
        "own.py": OWN_MODEL,
        "parts.py": "def shift(x, z):\n    return x + z\n",
        "level.txt": "6.5",
        "scale.txt": "2",
        "tables/loading.txt": "0.5",
        "tables/.note": "a hidden file",
        "rare/factor.txt": "1.5",
    },
    "software-finished": {
        "job.toml": '[model]\nname = "external"\ncommand = ["python3", "engine.py", "{request}", "{results}", '
        f'"--licence=MADE_UP_KEY"]\n{DRIVERS}[method]\nbudget = 20_000\n{INLINE}'
        'setup = ["export TOKEN=MADE_UP_TOKEN"]\n',
        "engine.py": ENGINE,
    },
    "software-waiting": {
        "job.toml": f'[model]\nname = "external"\nexchange = "requests"\n{DRIVERS}[method]\nbudget = 20_000\n{INLINE}',
        "engine.py": ENGINE,
    },
}


def scrflow(*arguments, status=0):
    assert subprocess.run([sys.executable, "-m", "scrflow.pipeline", *arguments], cwd=FOLDER).returncode == status


def make(name):
    FOLDER.mkdir()
    for file, text in FILES[name].items():
        (FOLDER / file).parent.mkdir(exist_ok=True)
        (FOLDER / file).write_text(text)
    if name == "corrected":
        shutil.unpack_archive(HERE.parent / "format_1" / "guided.zip", FOLDER / "job.zarr")
        scrflow("resume", "job.zarr")
    elif name == "software-waiting":
        scrflow("run", "job.toml", status=75)
        (request,) = map(str, FOLDER.glob("requests/*.request.csv"))
        subprocess.run([sys.executable, FOLDER / "engine.py", request, request.replace(".request.", ".results.")])
        scrflow("run", "job.toml", status=75)
    else:
        for job in ("life.toml", "job.toml"):
            if job in FILES[name]:
                scrflow("run", job)
    shutil.rmtree(FOLDER / "__pycache__", ignore_errors=True)
    shutil.make_archive(HERE / name, "zip", FOLDER)
    shutil.rmtree(FOLDER)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        make(name)
