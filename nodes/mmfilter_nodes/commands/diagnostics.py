"""`mmfilter diagnostics` shows the health of running nodes."""

from typing import Annotated

import typer


def diagnostics(once: Annotated[bool, typer.Option("--once", help="Print the table once, and end.")] = False) -> None:
    """Show the nodes' health as a live table."""
    from mmfilter_nodes.monitoring.dashboard import show

    show(once)
