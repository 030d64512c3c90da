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


def source_files(root):
    """Each file of the source folders, by the name that it should have in the wheel."""
    folders = [path.parent for path in root.glob("*/__init__.py")]
    return {
        f"dpblocks/{path.relative_to(folder if folder.name == 'api' else root).as_posix()}"
        for folder in folders
        for path in folder.rglob("*")
        if path.is_file()
    }


def test_the_wheel_holds_every_source_file_and_runs_the_main_job(tmp_path):
    leave = shutil.ignore_patterns(".*", "build", "out", "*.egg-info", "__pycache__", "*.h5", "node_modules")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=leave)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0] for name in wheel.namelist() if "dist-info" not in name} == {"dpblocks"}
        assert source_files(source) - set(wheel.namelist()) == set()
        wheel.extractall(tmp_path / "site")

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
        return subprocess.run([sys.executable, *arguments], check=True, **options).stdout

    assert python("-c", "import dpblocks; print(dpblocks.__file__)").startswith(str(tmp_path / "site"))
    found = json.loads(python("-m", "dpblocks", "run", "lqg", "--runs", "8", "--json"))["topologies"]
    assert found["two_stage"]["predicted"] == pytest.approx(1.3743746, rel=1e-4)
    assert python("-m", "dpblocks", "report", "lqg.h5", "--out", "lqg.html").strip().endswith("lqg.html")
