"""The ZeroMQ bus: sockets, messages, flow control and keys."""
