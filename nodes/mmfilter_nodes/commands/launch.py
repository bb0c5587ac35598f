"""`mmfilter launch` starts the nodes of a launch file."""

from typing import Annotated

import typer

from mmfilter_nodes.commands.options import LaunchArguments
from mmfilter_nodes.commands.shipped_files import find_file


def launch(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A launch file, or a shipped one's name.")],
    arguments: LaunchArguments = None,
) -> None:
    """Start a bus and the nodes of a launch file."""
    from mmfilter_nodes.launching import launch_file, supervisor

    nodes = launch_file.load(find_file(file), launch_file.parse_arguments(arguments or []))
    raise typer.Exit(supervisor.launch(nodes))
