"""Finds the estimator files and launch files that ship with mmfilter."""

from pathlib import Path

from mmfilter import ConfigError, unknown_name


def find_file(name: str) -> Path:
    """Returns the file at this path if there is one, and otherwise the shipped file with this name."""
    if Path(name).exists() and not Path(name).is_dir():
        return Path(name)
    # The shipped files are inside the package in a wheel, and beside it in a checkout.
    package = Path(__file__).resolve().parents[1]
    folder = package / "shipped" if (package / "shipped").is_dir() else package.parents[1] / "launch"
    shipped = {path.stem: path for path in sorted(folder.glob("*.yaml"))}
    stem = name.removesuffix(".yaml")
    if stem not in shipped:
        raise ConfigError(f"no such file, and an {unknown_name('shipped name', stem, shipped)}", file=name)
    return shipped[stem]
