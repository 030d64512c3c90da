"""Install the lowest version of each dependency that pyproject.toml allows, and run the main commands.

`make lowest` runs it, in a new virtual environment.
"""

import json
import math
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import urllib.request
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXTRAS = ("dask", "opendp", "control", "tables", "editor", "parties")
COMMANDS = """
--help
list Agent
schema
check tracking
design events
design fleet --set n=300
run lqg --runs 50 --out lqg.h5
run lqg --runs 20000 --log none --topology two_stage --workers 2 --out many.h5
run lossy --runs 10 --out lossy.h5
report lqg.h5
plot lqg.h5 --kind bands --signal plant.x --out bands.png
export lqg.h5 --out summary.csv
compare lqg.h5 lqg.h5
draw lqg --out lqg.png
design lqg --topology two_stage --export lqg.mat
design lqg --topology two_stage --export lqg.fmu --margins
party keygen server --keys keys
audit starter
new clinics.yaml --from clinics
run clinics.yaml --data clinics.csv --runs 5 --out clinics.h5
release clinics.yaml --data clinics.csv --topology two_stage --state state.npz --out published.csv
release clinics.yaml --data clinics.parquet --topology two_stage --out parquet.csv
release clinics.yaml --data clinics.xlsx --topology two_stage --out xlsx.csv
new table.yaml --data clinics.csv --time day --agent clinic --value visits --epsilon 1 --delta 1e-6
ledger budget.json --epsilon 2 --delta 1e-6
release table.yaml --data clinics.csv --topology two_stage --ledger budget.json --out adaptive.csv
"""
TABLES = """
import pandas
table = pandas.read_csv("clinics.csv", dtype=str)
table.to_parquet("clinics.parquet"), table.to_excel("clinics.xlsx", index=False)
"""
LIBRARY = """
import dpblocks as dp, distributed
lqg = dp.load("lqg").only("two_stage")
assert dp.from_control(dp.to_control(lqg.topologies["two_stage"]))
with dp.open_log("lqg.h5") as log:
    assert log.signal("plant.x", "two_stage").sel(run=1).mean() and len(log.summary()) == 3
local = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
    dp.run(lqg, "dask.h5", runs=10, scheduler=cluster.scheduler_address)
"""


def lowest_pins():
    """Each requirement, pinned to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    wanted = project["dependencies"] + [
        one for extra in EXTRAS for one in project["optional-dependencies"][extra] if ">=" in one
    ]
    return ["{}=={}".format(*re.match(r"(.+?)>=([\d.]+)", one).groups()) for one in wanted]


def python(*arguments):
    print("$", *arguments[:1] if arguments[0] == "-c" else arguments, flush=True)
    return subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


def try_the_editor():
    command = [sys.executable, "-m", "dpblocks", "edit", "lqg", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as editor:
        try:
            address = editor.stdout.readline().strip()
            local = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            order = json.dumps({"text": json.load(local.open(f"{address}file"))["text"]}).encode()
            assert json.load(local.open(f"{address}edit", order))["view"]
            assert b'"predicted": 1.374' in local.open(f"{address}assess", order).read()
        finally:
            editor.terminate()


def main():
    python("-m", "pip", "install", "--quiet", "--only-binary", ":all:", *lowest_pins())
    python("-m", "pip", "install", "--quiet", "--no-deps", str(ROOT))
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["DPBLOCKS_CACHE"] = folder
        for line in COMMANDS.strip().splitlines():
            python("-m", "dpblocks", *line.split())
            if line.startswith("new clinics"):
                python("-c", TABLES)
        found = json.loads(python("-m", "dpblocks", "design", "lqg", "--solver", "sdp", "--json"))
        assert math.isclose(found["topologies"]["two_stage"]["predicted"], 1.3743746, rel_tol=1e-4)
        python("-c", LIBRARY)
        try_the_editor()
        os.chdir(ROOT)
    print("The lowest versions work.")


if __name__ == "__main__":
    main()
