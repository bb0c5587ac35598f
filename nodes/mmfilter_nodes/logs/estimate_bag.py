"""Writes estimate messages as a ROS 2 bag in MCAP: Odometry, and the transform that viewers need to place it."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from mmfilter_nodes.bus.messages import Body, MalformedMessage
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.bags import require_rosbags, typestore
from mmfilter_nodes.logs.outputs import replace_file, writing
from mmfilter_nodes.ros.names import ODOMETRY, ODOMETRY_TOPIC, TRANSFORMS
from mmfilter_nodes.ros.odometry import MessageMaker, MotionReader


@contextlib.contextmanager
def estimate_bag(path: Path, states: Sequence[str]) -> Iterator[Callable[[Body], None]]:
    """Yields a function that writes one estimate message. The file is written atomically."""
    require_rosbags(path)
    from rosbags.rosbag2 import StoragePlugin, Writer

    if path.exists() and not path.is_file():
        raise FileError(f"{path}: expected a regular file to replace, or a new name")
    store, target = typestore("ROS2_HUMBLE"), path.resolve()
    try:
        reader, maker = MotionReader(states), MessageMaker(store.types.__getitem__)
        # rosbags writes a folder. Only the MCAP file in it is kept, as that can be read without the rest.
        with writing(path), tempfile.TemporaryDirectory(prefix=".partial", dir=target.parent) as scratch:
            folder = Path(scratch, "estimates")
            with Writer(folder, version=8, storage_plugin=StoragePlugin.MCAP) as bag:
                odometry = bag.add_connection(ODOMETRY_TOPIC, ODOMETRY, typestore=store)
                tf = bag.add_connection("/tf", TRANSFORMS, typestore=store)

                def write(body: Body) -> None:
                    motion = reader.read(body)
                    for connection, message in ((odometry, maker.odometry(motion)), (tf, maker.transforms(motion))):
                        if message is not None:
                            raw = store.serialize_cdr(message, connection.msgtype)
                            bag.write(connection, motion.stamp_ns, raw)

                yield write
            replace_file(next(folder.glob("*.mcap")), target)
    except MalformedMessage as error:  # the states or an estimate cannot be written as Odometry
        raise FileError(f"{path}: {error}") from None
