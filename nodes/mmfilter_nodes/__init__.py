"""The bus, the nodes, the launcher, log readers and the command line.

The public names are those needed to write a node type or a reader.
"""

from importlib import import_module

TYPE_CHECKING = False  # importing `typing` would delay the command's handler of Ctrl-C
if TYPE_CHECKING:
    from mmfilter_nodes.bus.messages import MalformedMessage, Topic
    from mmfilter_nodes.logs.log_file import LogFile
    from mmfilter_nodes.logs.samples import Reader, Sample
    from mmfilter_nodes.runtime.context import Context
    from mmfilter_nodes.runtime.node import Node

__all__ = ["Context", "LogFile", "MalformedMessage", "Node", "Reader", "Sample", "Topic"]

# These are imported on first use, so that `mmfilter --help` loads neither ZeroMQ nor pydantic.
_HOMES = {
    "Context": "runtime.context",
    "LogFile": "logs.log_file",
    "MalformedMessage": "bus.messages",
    "Node": "runtime.node",
    "Reader": "logs.samples",
    "Sample": "logs.samples",
    "Topic": "bus.messages",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'mmfilter_nodes' has no attribute {name!r}")
        return getattr(import_module(f"mmfilter_nodes.{_HOMES[name]}"), name)
