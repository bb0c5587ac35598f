"""The install lines of the manual give a product that runs the tutorial, with no checkout in sight."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from manual_pages import ROOT, Block, follow, read_blocks

pytestmark = pytest.mark.slow


def install_lines(holding):
    (block,) = [block for block in read_blocks("docs/guides/install.md") if holding in block.text]
    return block.text


@pytest.fixture
def clone(tmp_path):
    """A repository with the files of this checkout as they are now."""
    clone = tmp_path / "clone"
    listing = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True)
    for name in listing.splitlines():
        if (ROOT / name).is_file():
            (clone / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, clone / name)
    commit = "git -c user.name=test -c user.email=test@example.invalid commit -qm Copy"
    subprocess.run(f"git init -q && git add . && {commit}", shell=True, cwd=clone, check=True)
    return clone


def make_environment(folder):
    """Makes an environment with this one's libraries but without mmfilter, and returns its site-packages."""
    venv.create(folder, symlinks=True)
    site = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    for source in (Path(entry) for entry in sys.path if entry.endswith("site-packages")):
        for path in source.iterdir():
            leads_to_checkout = path.suffix == ".pth" and str(ROOT / "framework") in path.read_text()
            is_ours = leads_to_checkout or "mmfilter" in path.name or path.name == "__pycache__"
            if not is_ours and not (site / path.name).exists():
                (site / path.name).symlink_to(path)
    (folder / "bin/pip").write_text('#!/bin/sh\nexec python -m pip "$@"\n')
    (folder / "bin/pip").chmod(0o755)
    return site


def copy_compiled_kernels(site):
    """Saves half a minute. Numba takes a cache for stale unless its source has the same modification time."""
    for cached in (ROOT / "framework").rglob("*.nb[ic]"):
        source = cached.parents[1] / f"{cached.name.partition('.')[0]}.py"
        installed = site / source.relative_to(ROOT / "framework")
        if source.exists():
            shutil.copystat(source, installed)
            (installed.parent / "__pycache__").mkdir(exist_ok=True)
            shutil.copy(cached, installed.parent / "__pycache__")


@pytest.mark.parametrize("way", ["pip wheel", "git+file"])
def test_the_tutorial_runs_from_an_install(way, clone, tmp_path, monkeypatch):
    site, scripts, work = make_environment(tmp_path / "env"), tmp_path / "env/bin", tmp_path / "work"
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_NO_BUILD_ISOLATION", "0")  # pip reads this variable the wrong way round
    follow([Block("sh", None, install_lines(way).replace("/path/to/mmfilter", str(clone)))], clone, scripts)
    shutil.rmtree(clone)
    copy_compiled_kernels(site)

    work.mkdir()
    where = Block("python", None, "import mmfilter\nprint(mmfilter.__file__)\n", f"{site}{os.sep}mmfilter")
    follow([where, *read_blocks("docs/tutorial.md")], work, scripts)
    assert (work / "live.csv").read_bytes() == (work / "track.csv").read_bytes()
