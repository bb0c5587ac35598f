"""`mmfilter plugins` lists the installed plugin types."""

from typing import Annotated

import typer


def plugins(
    only: Annotated[str | None, typer.Argument(metavar="[NAME]", help="A kind, such as sensor, or one type.")] = None,
) -> None:
    """List the installed plugin types and their parameters."""
    from mmfilter_nodes.commands.plugin_listing import show_plugins

    show_plugins(only)
