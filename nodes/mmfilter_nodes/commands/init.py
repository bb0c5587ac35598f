"""`mmfilter init` drafts an estimator file from logs."""

from pathlib import Path
from typing import Annotated

import typer

from mmfilter_nodes.commands.options import TimeColumn


def init(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Tables, ROS bags, or receivers' and drones' logs.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The estimator file to write. Default: stdout.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace that file if it exists.")] = False,
    time_column: TimeColumn = None,
) -> None:
    """Draft an estimator file from what logs hold."""
    from mmfilter_nodes.drafting.draft import draft_estimator

    draft_estimator(logs, output=output, force=force, time_column=time_column)
