import csv
import math
import re
import shutil
import subprocess
import sys

import pytest


def modules(package):
    return {path.relative_to(package) for path in package.rglob("*.py")}


def check_results(output, folder, solver):
    raw, kalman, ours = map(float, re.findall(r"([\d.]+) m +\(157 steps\)", output))
    assert ours < 0.7 * kalman < 0.7 * raw
    assert (folder / "out/circular_road.png").read_bytes().startswith(b"\x89PNG")
    with (folder / "out/circular_road.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 157
    assert {row["solver"] for row in rows} == {solver}
    assert all(abs(math.hypot(float(row["x"]), float(row["y"])) - 100) <= 0.1 + 1e-6 for row in rows)


@pytest.mark.slow
def test_the_demo_runs_from_a_built_wheel(command, shipped, tmp_path):
    site = tmp_path / "site"
    python = [sys.executable, "-m"]
    subprocess.run([*python, "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=shipped.parent, check=True)
    (wheel,) = tmp_path.glob("*.whl")
    subprocess.run([*python, "zipfile", "-e", wheel, site], check=True)
    for package in ("framework/mmfilter", "plugins/mmfilter_plugins"):
        source = shipped.parent / package
        assert modules(site / source.name) == modules(source)
    shutil.rmtree(site / "mmfilter")  # the installed engine is the same, and has its kernels compiled
    assert str(site) in command("check", "circular_road", PYTHONPATH=str(site))
    check_results(command("launch", "circular_road", PYTHONPATH=str(site)), tmp_path, "ipopt")


def test_the_demo_switches_solver_and_replaces_its_earlier_results(command, tmp_path):
    (tmp_path / "out").mkdir()
    for name in ("circular_road.csv", "circular_road.png"):
        (tmp_path / "out" / name).write_text("earlier")
    check_results(command("launch", "circular_road", "solver:=auto"), tmp_path, "native")
