"""The `mmfilter` command. Each subcommand imports what it needs, so that `--help` stays quick."""

import signal
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from mmfilter import MMFilterError
from mmfilter_nodes.commands.batch import batch
from mmfilter_nodes.commands.topic import diagnostics, topic_app

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_Arguments = Annotated[
    list[str] | None,
    typer.Argument(metavar="[NAME:=VALUE]...", help="Values for the launch file's arguments."),
]
_EstimatorFile = Annotated[str, typer.Argument(metavar="ESTIMATOR", help="An estimator file, or a shipped one's name.")]
_Logs = Annotated[
    list[str], typer.Argument(metavar="LOG...", help="CSV logs, ROS bags or recordings. SENSOR=LOG names the sensor.")
]
_TimeColumn = Annotated[str | None, typer.Option(help="The column of time, if not t, time, stamp or timestamp.")]
_NodeName = Annotated[str, typer.Argument(metavar="NODE", help="The estimator node's name.")]
_Wait = Annotated[float, typer.Option(min=0, help="Seconds to wait for the node's answer.")]


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"mmfilter {version('mmfilter')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Outlier-robust, constrained state estimation. Try: mmfilter launch circular_road"""
    from mmfilter_nodes.runtime.console import log_to_stderr

    log_to_stderr()


@app.command()
def launch(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A launch file, or a shipped one's name.")],
    arguments: _Arguments = None,
) -> None:
    """Start a bus and the nodes of a launch file."""
    from mmfilter_nodes.launching import launch_file, supervisor

    nodes = launch_file.load(launch_file.find_file(file), launch_file.parse_arguments(arguments or []))
    raise typer.Exit(supervisor.launch(nodes))


@app.command()
def run(
    estimator: _EstimatorFile,
    logs: _Logs,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", help="The CSV or .mcap bag to write. Default: stdout, unless --truth or --report."
        ),
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="A CSV of true states to score against.")] = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Estimate each state from the whole log.")] = False,
    report: Annotated[Path | None, typer.Option(help="An HTML page to write, on whether to trust the run.")] = None,
    solver: Annotated[str | None, typer.Option(help="auto, native or ipopt; overrides the file's.")] = None,
    time_column: _TimeColumn = None,
) -> None:
    """Filter logs, merged by time, into a CSV or a ROS bag of estimates."""
    from mmfilter_nodes.launching.launch_file import find_file
    from mmfilter_nodes.offline.run import run_logs

    path = find_file(estimator)
    run_logs(
        path, logs, output=output, truth=truth, solver=solver, time_column=time_column, smooth=smooth, report=report
    )


@app.command()
def fit(
    estimator: _EstimatorFile,
    logs: _Logs,
    output: Annotated[Path, typer.Option("--output", "-o", help="The tuned estimator file to write.")],
    truth: Annotated[Path | None, typer.Option(help="A CSV of true states: minimise the error against it.")] = None,
    fix: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY", help="A setting to leave alone, such as dof, model or sensors.gps. Repeatable."),
    ] = None,
    time_column: _TimeColumn = None,
) -> None:
    """Learn an estimator's noise settings from logs."""
    from mmfilter_nodes.launching.launch_file import find_file
    from mmfilter_nodes.offline.fit import fit_logs

    fit_logs(find_file(estimator), logs, output=output, truth=truth, fixed=fix or [], time_column=time_column)


@app.command()
def check(
    file: Annotated[str, typer.Argument(metavar="FILE", help="An estimator file or a launch file.")],
    arguments: _Arguments = None,
) -> None:
    """Validate an estimator or launch file; start nothing."""
    import mmfilter
    from mmfilter_nodes.estimation.estimator_file import load_config
    from mmfilter_nodes.launching import graph, launch_file

    path = launch_file.find_file(file)
    content = mmfilter.read_yaml(path)
    # A launch file is one list, whatever its key is misspelt as.
    is_launch = isinstance(content, Mapping) and (
        "launch" in content or [type(value) for value in content.values()] == [list]
    )
    if is_launch or arguments:
        nodes = launch_file.load(path, launch_file.parse_arguments(arguments or []))
        print(f"{path}: a valid launch file")
        for node in nodes:
            topics = " -> ".join(", ".join(side) or "none" for side in (node.subscribes, node.publishes))
            print(f"  {node.name} ({node.type}): {topics}")
        for warning in graph.unpublished(nodes):
            print(f"warning: {warning}", file=sys.stderr)
    else:
        config = load_config(path)
        print(f"{path}: a valid estimator file")
        for part in ("states", "sensors", "constraints"):
            print(f"  {part}: {', '.join(getattr(config, part)) or 'none'}")


@app.command()
def plugins(
    only: Annotated[str | None, typer.Argument(metavar="[NAME]", help="A kind, such as sensor, or one type.")] = None,
) -> None:
    """List the installed plugin types and their parameters."""
    from mmfilter_nodes.commands.plugins import show_plugins

    show_plugins(only)


@app.command()
def bus() -> None:
    """Run a bus alone, at MMFILTER_BUS or on free ports."""
    import time

    from mmfilter_nodes.bus.sockets import Address, serve

    with serve(Address.from_environment()) as address:
        print(f"MMFILTER_BUS={address}", flush=True)
        while True:
            time.sleep(1)


@app.command()
def keys(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="Gives NAME.key and NAME.key_secret; may be a path.")],
) -> None:
    """Make a host's key pair, for a bus across hosts."""
    from mmfilter_nodes.bus.keys import create

    public, secret = create(name)
    print(f"{secret}: secret; on its host, set MMFILTER_KEY={secret.resolve()}")
    print(f"{public}: public; a client's goes in the bus's MMFILTER_CLIENTS, and the bus's in MMFILTER_BUS_KEY")


@app.command()
def reset(node: _NodeName, timeout: _Wait = 10.0) -> None:
    """Send a running estimator back to its prior."""
    from mmfilter_nodes.monitoring.requests import send_request

    send_request(node, {"request": "reset"}, timeout)
    print(f"{node}: reset")


@app.command()
def set_state(
    node: _NodeName,
    values: Annotated[list[str], typer.Argument(metavar="STATE=VALUE...", help="Other states keep their values.")],
    variance: Annotated[
        list[float] | None, typer.Option(help="Once for all states, or once for each. Default: the initial.")
    ] = None,
    stamp: Annotated[float | None, typer.Option(help="The state's time. Default: the newest stamp.")] = None,
    timeout: _Wait = 10.0,
) -> None:
    """Have a running estimator go on from a given state."""
    from mmfilter_nodes.monitoring.requests import parse_state, send_request

    send_request(
        node, {"request": "set_state", "mean": parse_state(values), "covariance": variance, "stamp": stamp}, timeout
    )
    print(f"{node}: state set")


app.command()(batch)
app.command()(diagnostics)
app.add_typer(topic_app, name="topic")


def main() -> None:
    # As an exception, SIGTERM runs the same clean-up as Ctrl-C.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="mmfilter")
    except (MMFilterError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
