"""`mmfilter sample` writes a simulated log to try the other commands on."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.outputs import write_text
from mmfilter_nodes.text import as_message


def sample(
    folder: Annotated[Path, typer.Argument(help="Where drive.csv and truth.csv go.")] = Path(),
    seed: Annotated[int, typer.Option(help="The same seed gives the same noise.")] = 0,
) -> None:
    """Write a simulated drive with outliers, and its truth, to try mmfilter on."""
    from mmfilter_nodes.builtin.simulators import Simulator

    # One lap at two fixes a second. An ordinary error is 0.5 m, and an outlier 10 m.
    simulator = Simulator(period=0.5, steps=314, variance=0.5**2, outlier_variance=10.0**2, seed=seed)
    samples = list(simulator.samples())
    log, truth = folder / "drive.csv", folder / "truth.csv"
    tables = {
        log: _table(["t", "x", "y"], ([fix.stamp, *fix.values] for _, fix in samples)),
        truth: _table(["t", *simulator.states], ([fix.stamp, *state] for state, fix in samples)),
    }
    for path, text in tables.items():  # the user did not choose these names, and may have real logs under them
        if path.exists() and not (path.is_file() and path.read_bytes() == text.encode()):
            raise FileError(f"{path}: exists and is not this sample; name another folder, as in `mmfilter sample new`")
    for path, text in tables.items():
        write_text(path, text)
    print(as_message(f"Wrote {len(samples)} position fixes to {log}, and the true states to {truth}."))


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [",".join(header), *(",".join(f"{value:.3f}" for value in row) for row in rows)]
    return "\n".join(lines) + "\n"
