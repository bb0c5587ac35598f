"""`mmfilter topic` lists, prints, times and publishes topics."""

import sys
from typing import Annotated

import typer

topic_app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="List, print, time or publish topics.")

_Topic = Annotated[str, typer.Argument(metavar="TOPIC", help="Such as /estimate.")]


@topic_app.command("list")
def list_topics(timeout: Annotated[float, typer.Option(min=0, help="Seconds to listen.")] = 2.0) -> None:
    """List topics, with the nodes at each end."""
    from mmfilter_nodes.monitoring import topics

    topics.list_topics(timeout)


@topic_app.command()
def echo(
    topic: _Topic, count: Annotated[int | None, typer.Option(min=1, help="End after this many messages.")] = None
) -> None:
    """Print each message as a line of JSON."""
    from mmfilter_nodes.monitoring import topics

    topics.echo(topic, count)


@topic_app.command()
def hz(
    topic: _Topic, count: Annotated[int | None, typer.Option(min=1, help="End after this many rates.")] = None
) -> None:
    """Print a topic's rate once a second."""
    from mmfilter_nodes.monitoring import topics

    topics.show_rate(topic, count)


@topic_app.command()
def pub(
    topic: _Topic,
    message: Annotated[
        str, typer.Argument(metavar="MESSAGE", help="A JSON object, or - for one on each line of input.")
    ],
    rate: Annotated[float, typer.Option(min=0, help="Messages a second at most; 0 is no limit.")] = 0.0,
    timeout: Annotated[float, typer.Option(min=0, help="Seconds to wait for a subscriber.")] = 10.0,
) -> None:
    """Publish messages, once somebody subscribes."""
    from mmfilter_nodes.monitoring.publishing import publish

    publish(topic, sys.stdin if message == "-" else [message], rate, timeout)
