import os
import signal

import pytest

from mmfilter_nodes.builtin.recorder import Recorder
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.recording import Recording


def test_a_killed_recorder_leaves_a_file_that_opens_and_that_the_next_launch_spares(
    start, command, launch_file, tmp_path
):
    path = tmp_path / "numbers.rec"
    file = launch_file(source=("numbers", {}), recorder=("recorder", {"output": path, "topics": ["/numbers"]}))
    launch = start("launch", file).wait_until_ready()
    while path.stat().st_size < 100_000:  # pytest's time limit bounds this
        os.sched_yield()
    os.kill(launch.pid("recorder"), signal.SIGKILL)
    assert launch.finish() == 1
    with path.open("rb") as opened:
        numbers = [body["n"] for _, _, body in Recording(path, opened).messages()]
    assert len(numbers) > 2000
    assert numbers == list(range(len(numbers)))
    before = path.read_bytes()
    assert "exists; choose another name, or set overwrite: true" in command("launch", file, status=1)
    assert path.read_bytes() == before


@pytest.mark.parametrize("name", ["late.rec", "late.csv"])
def test_a_file_that_appears_after_the_check_is_spared_too(tmp_path, name):
    recorder = Recorder(output=tmp_path / name)
    recorder.check()
    recorder.output.write_text("precious")
    with pytest.raises(FileError, match="exists"):
        recorder.run(context=None)
    assert recorder.output.read_text() == "precious"
