"""The built wheel works outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def test_the_wheel_holds_one_package_and_runs_the_main_job(tmp_path):
    leave = shutil.ignore_patterns(".*", "build", "out", "*.egg-info", "__pycache__", "*.h5")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=leave)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist() if "dist-info" not in name} == {"dpblocks"}
        wheel.extractall(tmp_path / "site")

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, *arguments], check=True, **options).stdout

    assert python("-c", "import dpblocks; print(dpblocks.__file__)").startswith(str(tmp_path / "site"))
    found = json.loads(python("-m", "dpblocks", "run", "lqg", "--runs", "8", "--json"))["topologies"]
    assert found["two_stage"]["predicted"] == pytest.approx(1.3743746, rel=1e-4)
    assert python("-m", "dpblocks", "report", "lqg.h5", "--out", "lqg.html").strip().endswith("lqg.html")
