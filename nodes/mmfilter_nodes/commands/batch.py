"""`mmfilter batch` filters many logs, or tries a grid of settings."""

from pathlib import Path
from typing import Annotated

import typer

from mmfilter_nodes.commands.options import EstimatorFile, Smooth
from mmfilter_nodes.commands.shipped_files import find_file


def batch(
    estimator: EstimatorFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results and summary.csv.")],
    logs: Annotated[
        list[str] | None, typer.Argument(metavar="[LOG]...", help="Each is a run. SENSOR=LOG names the sensor.")
    ] = None,
    truth: Annotated[
        str | None, typer.Option(metavar="PATH", help="Each LOG's truth; {folder} and {stem} are the log's.")
    ] = None,
    runs: Annotated[Path | None, typer.Option(help="A YAML file of runs, each with its logs and truth.")] = None,
    grid: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE,...", help="Values to try for a dotted key; repeat for a grid."),
    ] = None,
    smooth: Smooth = False,
    time_column: Annotated[str | None, typer.Option(help="The column of time, if it has an unusual name.")] = None,
    jobs: Annotated[
        int | None, typer.Option("--jobs", "-j", min=1, help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster, over a shared file system.")
    ] = None,
) -> None:
    """Filter many logs, or try a grid of settings, with a summary table."""
    if not logs and runs is None:
        raise typer.BadParameter("expected a LOG, or --runs")
    if truth is not None and not logs:
        raise typer.BadParameter("--truth is for each LOG; with --runs, give each run's truth in the file")
    if jobs is not None and scheduler is not None:
        raise typer.BadParameter("--jobs counts local processes; with --scheduler, the cluster's workers decide")

    from mmfilter_nodes.batch.driver import run_batch
    from mmfilter_nodes.batch.grid import read_grid
    from mmfilter_nodes.batch.jobs import Options
    from mmfilter_nodes.batch.runs import read_runs, run_of_log

    estimator_file = find_file(estimator)
    succeeded = run_batch(
        [run_of_log(argument, truth) for argument in logs or ()] + (read_runs(runs) if runs else []),
        read_grid(estimator_file, grid or []),
        Options(time_column, smooth),
        output,
        other_inputs=[estimator_file, *([runs] if runs else [])],
        processes=jobs,
        scheduler=scheduler,
    )
    raise typer.Exit(0 if succeeded else 1)
