"""Opens the output of a run, after checking that it would overwrite none of the inputs."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from mmfilter_nodes.bus.messages import Body
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.estimate_bag import estimate_bag
from mmfilter_nodes.logs.estimate_table import EstimateTable
from mmfilter_nodes.logs.inputs import Inputs
from mmfilter_nodes.logs.outputs import atomic_text_file, same_file, standard_output


def check_destinations(output: Path | None, report: Path | None, inputs: Inputs) -> None:
    """Raises if an output would overwrite an input or the other output, or is a kind of bag that cannot be written."""
    inputs.protect_from_standard_output()
    if output:
        inputs.protect_from(output, "-o")
        if output.suffix in (".bag", ".db3"):
            raise FileError(f"{output}: a bag is written as MCAP; expected a name that ends in .mcap")
    if report:
        inputs.protect_from(report, "--report")
        if output and same_file(output, report):
            raise FileError(f"{report}: is given for both -o and --report; expected a name for each")


@contextlib.contextmanager
def open_output(output: Path | None, states: Sequence[str], *, discard: bool) -> Iterator[Callable[[Body], None]]:
    """Yields a function that writes one estimate message to a bag or a CSV file.

    Without an `output`, the estimates go to standard output, or nowhere if `discard` is set.
    """
    if output is None and not discard:
        with standard_output() as file:
            yield EstimateTable(file).write
    elif output and output.suffix == ".mcap":
        with estimate_bag(output, states) as write:
            yield write
    else:
        with atomic_text_file(output or Path(os.devnull)) as file:
            yield EstimateTable(file).write
