"""Finds the estimator files and launch files that ship with mmfilter."""

from pathlib import Path

from mmfilter import ConfigError, unknown_name


def _shipped_folder() -> Path:
    package = Path(__file__).resolve().parents[1]
    in_wheel = package / "shipped"
    return in_wheel if in_wheel.is_dir() else package.parents[1] / "launch"


def find_file(name: str) -> Path:
    """A path, or else the name of a file that ships with mmfilter."""
    if Path(name).exists() and not Path(name).is_dir():
        return Path(name)
    shipped = {path.stem: path for path in sorted(_shipped_folder().glob("*.yaml"))}
    stem = name.removesuffix(".yaml")
    if stem not in shipped:
        raise ConfigError(f"no such file, and an {unknown_name('shipped name', stem, shipped)}", file=name)
    return shipped[stem]
