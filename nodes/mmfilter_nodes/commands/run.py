"""`mmfilter run` filters or smooths logs."""

from pathlib import Path
from typing import Annotated

import typer

from mmfilter_nodes.commands.options import EstimatorFile, Logs, Smooth, TimeColumn
from mmfilter_nodes.commands.shipped_files import find_file


def run(
    estimator: EstimatorFile,
    logs: Logs,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="The CSV, .mcap, .geojson or .gpx to write. Default: stdout, unless --truth or --report.",
        ),
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="A CSV of true states, or true fixes, to score against.")] = None,
    smooth: Smooth = False,
    report: Annotated[Path | None, typer.Option(help="An HTML page to write, on whether to trust the run.")] = None,
    geodetic: Annotated[
        bool, typer.Option("--geodetic", help="Add latitude, longitude and any height to the table.")
    ] = False,
    solver: Annotated[str | None, typer.Option(help="auto, native or ipopt; overrides the file's.")] = None,
    time_column: TimeColumn = None,
    diagnose: Annotated[bool, typer.Option(help="Look for mistakes in the sensors' set-up afterwards.")] = True,
) -> None:
    """Filter logs, merged by time, into a CSV or a ROS bag of estimates."""
    from mmfilter_nodes.offline.run import run_logs

    path = find_file(estimator)
    run_logs(
        path,
        logs,
        output=output,
        truth=truth,
        solver=solver,
        time_column=time_column,
        smooth=smooth,
        report=report,
        geodetic=geodetic,
        diagnose=diagnose,
    )
