"""A third party's node types, written against the public names alone."""

import ctypes
import itertools
import os
import signal
import subprocess
import sys
import threading
import time

from pydantic import Field

from mmfilter import hookimpl
from mmfilter_nodes import Node, Topic


class Numbers(Node):
    """Counts [bold]upwards[/nothing]."""

    count: int | None = Field(default=None, description="Where to stop [/never].")
    padding: int = 0
    topic: Topic = "/numbers"

    def publishes(self):
        return [self.topic]

    def run(self, context):
        for number in itertools.islice(itertools.count(), self.count):
            context.publish(self.topic, {"n": number, "padding": bytes(self.padding)})


class Relay(Node):
    inputs: list[Topic]
    output: Topic

    def subscribes(self):
        return self.inputs

    def publishes(self):
        return [self.output]

    def run(self, context):
        def relay(_, body):
            if (hops := body.get("hops", 0)) < 3:
                context.publish(self.output, {**body, "hops": hops + 1})

        context.receive(relay)


class Tally(Node):
    topic: Topic = "/numbers"
    trips_at: int | None = None
    leaves_at: int | None = None
    leaves_with: int = 0

    def subscribes(self):
        return [self.topic]

    def run(self, context):
        seen = []

        def note(_, body):
            if body["n"] == self.trips_at:
                raise KeyError("tripped")
            if body["n"] == self.leaves_at:
                sys.exit(self.leaves_with)
            seen.append(body["n"])

        context.receive(note)
        print(f"got {len(seen)}, in order: {seen == list(range(len(seen)))}")


class Mortal(Node):
    """Passes numbers on, and is killed as it takes up one of them."""

    dies_at: int

    def subscribes(self):
        return ["/numbers"]

    def publishes(self):
        return ["/relayed"]

    def run(self, context):
        def relay(_, body):
            if body["n"] == self.dies_at:
                os.kill(os.getpid(), signal.SIGKILL)
            context.publish("/relayed", body)

        context.receive(relay)


class Quitter(Numbers):
    """Exits without waiting for its consumers."""

    def run(self, context):
        super().run(context)
        sys.exit(0)


class Sleeper(Tally):
    """Takes 10 ms for each message."""

    def run(self, context):
        seen = []
        context.receive(lambda _, body: seen.append(time.sleep(0.01)))
        print(f"got {len(seen)}")


class Hog(Tally):
    """Holds the interpreter's lock, as a compiler may, until a byte comes through a named pipe."""

    pipe: str

    def run(self, context):
        context.ready()
        ctypes.PyDLL(None).read(os.open(self.pipe, os.O_RDWR), ctypes.create_string_buffer(1), 1)
        super().run(context)


class Broken(Node):
    def run(self, context):
        sys.exit(3)


class Stubborn(Node):
    """Ignores every request to stop, and has a child of its own."""

    def run(self, context):
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        child = subprocess.Popen([sys.executable, "-c", "import signal; signal.pause()"])
        print(f"helper (pid {child.pid})")
        context.ready()
        threading.Event().wait()


@hookimpl
def mmfilter_nodes():
    return {
        "numbers": Numbers,
        "relay": Relay,
        "tally": Tally,
        "stubborn": Stubborn,
        "broken": Broken,
        "mortal": Mortal,
        "quitter": Quitter,
        "sleeper": Sleeper,
        "hog": Hog,
    }
