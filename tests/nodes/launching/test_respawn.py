import os
import re
import signal

from mmfilter_nodes.bus.flow import WINDOW
from mmfilter_nodes.launching.respawning import BackOff


def kill_and_await(launch, name, times):
    """Kills a node that has already been restarted `times` - 1 times, and waits until all are ready again."""
    os.kill(int(re.findall(rf"{name} \(pid (\d+)\)", launch.output)[-1]), signal.SIGKILL)
    launch.wait_for(rf"(?s)(.*?{name} was killed by signal 9; respawning.*?\[launch\] +ready){{{times}}}")


def test_the_flow_goes_on_after_a_consumer_and_a_source_are_killed(start, client, tmp_path):
    (tmp_path / "chain.yaml").write_text("""
launch:
  - node: {type: numbers, name: source, respawn: true}
  - node: {type: relay, respawn: true, params: {inputs: [/numbers], output: /relayed}}
  - node: {type: tally, name: leaver, params: {topic: /relayed, leaves_at: 0}}
  - node: {type: tally, name: sink, params: {topic: /relayed}}
""")
    launch = start("launch", "chain.yaml").wait_until_ready()
    for name, times in (("relay", 1), ("source", 1), ("relay", 2)):
        kill_and_await(launch, name, times)
        watcher = client(launch.bus, "/relayed")
        for _ in range(4 * WINDOW):  # more than could be sent without acknowledgements
            assert "n" in watcher.receive()[1]
        watcher.subscriber.close(0)
    launch.process.terminate()
    assert launch.finish() == 128 + signal.SIGTERM
    assert re.findall(r"relay was .* in (\S+) s", launch.output) == ["0.1", "0.2"]
    assert "terminating" not in launch.output
    assert not launch.survivors()


def test_a_killed_estimator_comes_back_and_tracks(start, client, shipped, tmp_path):
    (tmp_path / "road.yaml").write_text((shipped / "road.yaml").read_text())
    (tmp_path / "live.yaml").write_text("""
launch:
  - arg: {name: solver, default: auto}
  - node: {type: estimator, name: tracker, respawn: true, params: {config: $(dirname)/road.yaml, solver: $(var solver)}}
""")
    launch = start("launch", "live.yaml").wait_until_ready()
    kill_and_await(launch, "tracker", 1)
    outsider = client(launch.bus, "/estimate")
    outsider.wait_for_subscriber("/sensors/gps")
    outsider.send("/sensors/gps", {"v": 1, "stamp": 0, "values": [0, 100]})
    assert outsider.receive()[1]["mean"] == [0, 100, 4, 0]


def test_a_node_that_never_gets_ready_fails_the_launch(command, tmp_path):
    (tmp_path / "bad.yaml").write_text("launch:\n  - node: {type: broken, respawn: true}\n")
    output = command("launch", "bad.yaml", status=1)
    assert output.count("started broken") == 5
    assert "failed: broken exited with status 3, and keeps failing before it is ready" in output


def test_the_delay_doubles_up_to_a_limit_and_starts_over_after_a_long_life():
    back_off = BackOff()
    assert [back_off.after_failure(True, 1.0) for _ in range(8)] == [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 5, 5]
    assert back_off.after_failure(True, 60.0) == 0.1
