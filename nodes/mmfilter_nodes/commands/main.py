"""Assembles the `mmfilter` command from its subcommands."""

import signal
import sys
from typing import Annotated

import typer

from mmfilter import MMFilterError
from mmfilter_nodes.commands.batch import batch
from mmfilter_nodes.commands.bus import bus
from mmfilter_nodes.commands.check import check
from mmfilter_nodes.commands.diagnostics import diagnostics
from mmfilter_nodes.commands.fit import fit
from mmfilter_nodes.commands.keys import keys
from mmfilter_nodes.commands.launch import launch
from mmfilter_nodes.commands.plugins import plugins
from mmfilter_nodes.commands.requests import reset, set_state
from mmfilter_nodes.commands.run import run
from mmfilter_nodes.commands.topic import topic_app

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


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
    from mmfilter_nodes.console import log_to_stderr

    log_to_stderr()


# `--help` lists the commands in this order.
for command in (launch, run, fit, check, plugins, bus, keys, reset, set_state, batch, diagnostics):
    app.command()(command)
app.add_typer(topic_app, name="topic")


def main() -> None:
    """Runs the command line. An expected failure is printed as one line, without a traceback."""
    # SIGTERM is turned into an exception, so that it runs the same clean-up as Ctrl-C.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="mmfilter")
    except (MMFilterError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
