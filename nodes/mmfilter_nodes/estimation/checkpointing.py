"""Resumes an estimator from its checkpoint, and keeps the checkpoint up to date without waiting for the disk."""

import contextlib
import os
import threading
import time
from pathlib import Path
from typing import Any

from mmfilter import Estimator, MMFilterError
from mmfilter_nodes.console import logger
from mmfilter_nodes.estimation import checkpoint_file
from mmfilter_nodes.estimation.checkpoint_file import Checkpoint

LAST_WRITE_SECONDS = 2.0
"""How long a node that is ending waits for the disk."""


class Checkpointer:
    """Restores an estimator when created. Then `save` takes snapshots, and another thread writes the newest one."""

    def __init__(self, estimator: Estimator, path: Path) -> None:
        self._estimator = estimator
        self._path = Path(os.path.realpath(path))  # replace a symbolic link's target, and not the link
        self.counters = {"checkpoints": 0, "checkpoints_failed": 0, "checkpoints_rejected": 0}
        self._status: dict[str, Any] = dict.fromkeys(("saved", "resumed_from", "gap", "rejected", "error"))
        self._rejected_file_in_place = self._closing = False
        self._resume()
        self._wanted = self._written = Checkpoint(estimator.snapshot(), time.time())
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, name="checkpoints", daemon=True)
        self._thread.start()

    def status(self) -> dict[str, Any]:
        return dict(self._status)

    def on_first_estimate(self, stamp: float) -> None:
        """Saves the state, and reports how long the gap was if the estimator resumed from a checkpoint."""
        self.save()  # so that a node that keeps dying within one checkpoint period still makes progress
        if (resumed_from := self._status["resumed_from"]) is not None:
            self._status["gap"] = stamp - resumed_from
            logger.info("tracking again at %s, after a gap of %.6g s", stamp, stamp - resumed_from)

    def save(self) -> None:
        """Takes a snapshot for the writing thread, and returns at once. An unchanged state is not written again."""
        snapshot = self._estimator.snapshot()
        if snapshot != self._wanted.snapshot:
            self._wanted = Checkpoint(snapshot, time.time())
        self._wake.set()

    def close(self) -> None:
        """Waits a limited time for the last snapshot to be written."""
        self._closing = True
        self._wake.set()
        self._thread.join(LAST_WRITE_SECONDS)
        if self._thread.is_alive():
            logger.warning("%s: the disk has not answered, so the last checkpoint may be missing", self._path)

    def _resume(self) -> None:
        """Restores the checkpoint, if there is one. An unusable file is renamed, so that it is not overwritten."""
        try:
            if checkpoint := checkpoint_file.read(self._path):
                self._estimator.restore(checkpoint.snapshot)
                self._status.update(saved=checkpoint.saved, resumed_from=self._estimator.time)
                age = time.time() - checkpoint.saved
                logger.info("resumed from %s at stamp %s, saved %.1f s ago", self._path, self._estimator.time, age)
        except MMFilterError as error:
            self.counters["checkpoints_rejected"] += 1
            self._status["rejected"], self._rejected_file_in_place = str(error), True
            logger.warning("%s is not used, and the estimator starts from its prior: %s", self._path, error)
            try:
                self._set_aside()
            except OSError as failure:
                self._report_failure(failure)

    def _set_aside(self) -> None:
        with contextlib.suppress(FileNotFoundError):  # the operator has removed it
            logger.warning("set it aside as %s", checkpoint_file.set_aside(self._path))
        self._rejected_file_in_place = False

    def _keep_writing(self) -> None:
        is_last = False
        while not is_last:
            self._wake.wait()
            self._wake.clear()
            is_last = self._closing
            if (wanted := self._wanted) is not self._written:
                self._write(wanted)

    def _write(self, checkpoint: Checkpoint) -> None:
        try:
            if self._rejected_file_in_place:
                self._set_aside()
            checkpoint_file.write(self._path, checkpoint)
        except OSError as error:
            self._report_failure(error)
            return
        if self._status["error"]:
            logger.info("%s is being written again", self._path)
        self._written = checkpoint
        self._status.update(saved=checkpoint.saved, error=None)
        self.counters["checkpoints"] += 1

    def _report_failure(self, error: OSError) -> None:
        text = f"{self._path}: cannot be written: {error.strerror or error}"
        if text != self._status["error"]:
            logger.warning("%s; estimates go on, and so do attempts to save", text)
        self._status["error"] = text
        self.counters["checkpoints_failed"] += 1
