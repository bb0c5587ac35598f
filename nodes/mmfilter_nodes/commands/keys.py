"""`mmfilter keys` makes a host's CURVE key pair."""

from pathlib import Path
from typing import Annotated

import typer

from mmfilter_nodes.console import print_lines


def keys(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="Gives NAME.key and NAME.key_secret; may be a path.")],
) -> None:
    """Make a host's key pair, for a bus across hosts."""
    from mmfilter_nodes.bus.keys import create

    public, secret = create(name)
    print_lines(f"{secret}: secret; on its host, set MMFILTER_KEY={secret.resolve()}")
    print_lines(f"{public}: public; a client's goes in the bus's MMFILTER_CLIENTS, and the bus's in MMFILTER_BUS_KEY")
