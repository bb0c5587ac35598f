"""The install lines of the manual give a product that runs the tutorial, with no checkout in sight."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from manual_pages import ROOT, Block, follow, read_blocks

pytestmark = pytest.mark.slow

# pip only warns of an extra that does not exist.
WHAT_IS_INSTALLED = """
import importlib.metadata, mmfilter
print(mmfilter.__file__, "all" in importlib.metadata.metadata("mmfilter").get_all("Provides-Extra"))
"""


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


@pytest.fixture
def install(clone, tmp_path, monkeypatch):
    """Runs install lines in the clone, which it then deletes, and returns the new environment's `bin`."""
    site, scripts = make_environment(tmp_path / "env"), tmp_path / "env/bin"
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_NO_BUILD_ISOLATION", "0")  # pip reads this variable the wrong way round

    def install(lines):
        follow([Block("sh", None, lines.replace("/path/to/mmfilter", str(clone)))], clone, scripts)
        shutil.rmtree(clone)
        follow([Block("python", None, WHAT_IS_INSTALLED, f"{site / 'mmfilter'}... True")], tmp_path, scripts)
        copy_compiled_kernels(site)
        return scripts

    return install


@pytest.mark.parametrize("way", ["pip wheel", "git+file"])
def test_the_tutorial_runs_from_an_install(way, install, tmp_path):
    (work := tmp_path / "work").mkdir()
    follow(read_blocks("docs/tutorial.md"), work, install(install_lines(way)))
    assert (work / "velocity.png").read_bytes().startswith(b"\x89PNG")


def test_an_install_from_a_clone_has_the_shipped_files(install, tmp_path):
    *_, pip_line = install_lines("activate").splitlines()  # the lines before it make an environment
    check = Block("sh", None, "mmfilter check road", "a valid estimator file")
    follow([check], tmp_path, install(pip_line))
