"""The viewer node. It only ever saves to a file here, which is read back."""

import importlib.machinery
import importlib.util
import sys
from collections import defaultdict

import numpy as np
import pytest
from scipy.stats import chi2

from mmfilter import ConfigError, Estimator, EstimatorConfig
from mmfilter_nodes.builtin.viewer import Viewer
from mmfilter_nodes.bus.messages import MalformedMessage, estimate_body
from mmfilter_nodes.errors import FileError

pytestmark = pytest.mark.filterwarnings("ignore:RRD file has no footer")


def read_back(path):
    """Returns each component's values by entity, in order of time, with the seconds under `time`."""
    from rerun.chunk import RrdReader

    found = defaultdict(lambda: defaultdict(list))
    for chunk in RrdReader(path).stream():
        batch, entity = chunk.to_record_batch(), found[chunk.entity_path]
        for name in batch.schema.names:
            if name == "time":
                entity[name] += (batch[name].cast("int64").to_numpy() / 1e9).tolist()
            elif ":" in name and chunk.is_static:
                entity["fixed " + name.partition(":")[2]] = batch[name].to_pylist()[-1]
            elif ":" in name:
                entity[name.partition(":")[2]] += [row[0] for row in batch[name].to_pylist()]
    for entity in found.values():
        order = np.argsort(entity["time"], kind="stable")
        entity.update({key: [each[i] for i in order] for key, each in entity.items() if not key.startswith("fixed")})
    return found


@pytest.fixture
def drawn(tmp_path):
    """Draws messages in this process. Gives what the file holds, and the messages that were refused."""
    from mmfilter_nodes.evaluation.live.scene import Scene
    from mmfilter_nodes.evaluation.live.sink import Sink

    def drawn(config, bodies):
        refused = []
        with Sink("test", tmp_path / "view.rrd", overwrite=True) as sink:
            scene = Scene(config, sink.stream, None)
            for body in bodies:
                try:
                    scene.add(body)
                except MalformedMessage:
                    refused.append(body)
            scene.draw()
        return read_back(tmp_path / "view.rrd"), refused

    return drawn


def message(estimate):
    return estimate_body(estimate.as_dict(), list(estimate.states), 0)


@pytest.mark.slow
def test_the_shipped_launch_draws_what_the_estimator_gave(command, tmp_path, shipped):
    from mmfilter_nodes.logs.recording import Recording

    recorder = "{type: recorder, params: {output: bus.rec, topics: [/estimate, /sensors/gps]}}"
    (tmp_path / "both.yaml").write_text(
        (shipped / "road_view.yaml").read_text().replace("$(dirname)", str(shipped)) + f"  - node: {recorder}\n"
    )
    folders = {name: str(tmp_path / "home") for name in ("XDG_CONFIG_HOME", "XDG_DATA_HOME")}
    output = command("launch", "both.yaml", "save:=out/road.rrd", "rate:=0", "steps:=300", **folders)
    assert "warn" not in output.casefold()
    assert not (tmp_path / "home").exists()  # Rerun's analytics would keep its settings and its queue there
    with (tmp_path / "bus.rec").open("rb") as file:
        bodies = [body for _, _, body in Recording(tmp_path / "bus.rec", file).messages()]
    estimates = {
        key: np.array([each[key] for each in bodies if "mean" in each])
        for key in ("mean", "covariance", "weights", "stamp")
    }
    means, covariances, view = estimates["mean"], estimates["covariance"], read_back(tmp_path / "out/road.rrd")
    assert len(means) == 300

    np.testing.assert_array_equal(view["/map/position"]["time"], estimates["stamp"])
    np.testing.assert_allclose(view["/map/position"]["positions"], means[:, :2], atol=1e-4)
    pieces = np.stack([means[:-1, :2], means[1:, :2]], axis=1)
    np.testing.assert_allclose(view["/map/track"]["strips"][1:], pieces, atol=1e-4)
    offsets = np.array(view["/map/ellipse"]["strips"]) - means[:, None, :2]
    squares = np.einsum("tki,tij,tkj->tk", offsets, np.linalg.inv(covariances[:, :2, :2]), offsets)
    np.testing.assert_allclose(squares, chi2.ppf(0.95, 2), rtol=1e-2)

    readings = view["/map/readings/gps"]
    np.testing.assert_allclose(
        readings["positions"], [each["values"] for each in bodies if "values" in each], atol=1e-4
    )
    blue, least = (np.array(readings["colors"]) >> 8) & 255, estimates["weights"].min(axis=1)
    assert least.min() < 0.1 < 0.9 < least.max()
    np.testing.assert_allclose(blue / 230, least, atol=0.01)
    radii = [np.hypot(*np.array(line).T) for line in view["/map/constraints/road"]["fixed strips"]]
    assert [(each.min(), each.max()) for each in radii] == [pytest.approx((r, r), abs=0.01) for r in (99.9, 100.1)]

    np.testing.assert_array_equal(view["/states/vy/estimate"]["scalars"], means[:, 3])
    np.testing.assert_allclose(view["/states/vy/upper"]["scalars"], means[:, 3] + 2 * covariances[:, 3, 3] ** 0.5)
    np.testing.assert_array_equal(view["/weights/gps/y"]["scalars"], estimates["weights"][:, 1])
    assert view["/status"]["state"][0] == "ok"
    assert set(view["/constraints/road"]["state"]) == {"inside", "on the boundary"}


@pytest.mark.slow
def test_anchors_and_ranges_keep_their_precision_far_from_the_origin(drawn):
    corner = np.array([500_000, 5_400_000])
    anchors = {"a/b <c>": corner, "2": corner + np.array([9, 0]), "3": corner + np.array([0, 9])}
    sensor = {"type": "range", "states": ["x", "y"], "anchors": anchors, "noise": {"type": "student_t", "scale": 0.1}}
    model = {"type": "random_walk", "states": ["x", "y"], "process_noise": 0.01}
    estimator = Estimator(
        model=model, sensors={"uwb": sensor}, initial={"mean": corner + np.array([3, 4]), "covariance": 0.01}
    )
    estimates = [estimator.step([5.0, 52**0.5 + 2 * t, None], 1.7e9 + t) for t in range(3)]
    view, _ = drawn(estimator.config, map(message, estimates))
    assert view["/map/anchors"]["fixed labels"] == list(anchors)
    assert view["/map/anchors"]["fixed positions"] == [[0, 0], [9, 0], [0, 9]]
    np.testing.assert_allclose(
        view["/map/position"]["positions"], [each.mean - corner for each in estimates], atol=1e-5
    )
    lines = np.array(view["/map/ranges/uwb/2"]["strips"])
    np.testing.assert_allclose(np.hypot(*(lines[:, 1] - [9, 0]).T), 52**0.5 + np.array([0, 2, 4]), atol=1e-4)
    assert view["/map/ranges/uwb/2"]["time"] == [1.7e9, 1.7e9 + 1, 1.7e9 + 2]
    assert sum(path.startswith("/map/ranges/") for path in view) == 2


@pytest.mark.slow
def test_no_message_spoils_the_others(drawn, shipped):
    estimator = Estimator.from_config(shipped / "road.yaml")
    good = message(estimator.step([0, 100], 0.0))
    odd = [None, True, "text", -1, 1e308, np.nan, [], [None], [[1]], [1e308] * 4, [np.nan] * 2, ["x"] * 4, {"a": 1}]
    odd += [[[1e308] * 4] * 4, [[-1] * 4] * 4, [{}, {}], [2**64 - 1] * 2, b"bytes"]
    bodies = [{**good, key: value} for key in good for value in odd]
    bodies += [{key: value for key, value in good.items() if key != lacking} for lacking in good]
    bodies += [{"v": 1, "stamp": 5.0, "states": ["y", "other", "x"], "mean": [2, 9, 1]}]
    view, refused = drawn(estimator.config, bodies)
    assert 50 < len(refused) < len(bodies) - 50
    assert len(view["/map/position"]["positions"]) == len(bodies) - len(refused)
    assert view["/map/position"]["positions"][-1] == [1, 2]
    assert np.isfinite(view["/map/ellipse"]["strips"]).all()


@pytest.mark.slow
def test_states_without_a_map_are_drawn_and_not_kept(tmp_path, shipped):
    from mmfilter_nodes.evaluation.live.scene import MAX_PENDING, Scene
    from mmfilter_nodes.evaluation.live.sink import Sink

    config = EstimatorConfig.load(shipped / "telescope.yaml")
    with Sink("test", tmp_path / "view.rrd", overwrite=False) as sink:
        scene = Scene(config, sink.stream, None)
        for stamp in range(2 * MAX_PENDING):
            scene.add({"v": 1, "stamp": stamp, "states": ["qw"], "mean": [stamp / 2]})
    view = read_back(tmp_path / "view.rrd")  # nothing called `draw`, so the scene let go of them by itself
    assert view["/states/qw/estimate"]["scalars"] == [stamp / 2 for stamp in range(2 * MAX_PENDING)]
    assert not any(path.startswith("/map") for path in view)
    with pytest.raises(FileError, match="exists"):
        Sink("test", tmp_path / "view.rrd", overwrite=False)


def test_a_viewer_that_could_not_run_is_refused_with_the_cure(tmp_path, shipped, monkeypatch):
    def check(**params):
        Viewer(config=shipped / "road.yaml", **params).check()

    monkeypatch.setitem(sys.modules, "rerun", None)
    with pytest.raises(ConfigError, match=r'pip install "\.\[viewer\]"'):
        check(save=tmp_path / "view.rrd")
    with pytest.raises(ConfigError, match=r"ending in \.rrd"):
        check(save=tmp_path / "view.csv")
    (tmp_path / "old.rrd").write_text("precious")
    with pytest.raises(ConfigError, match="overwrite: true"):
        check(save=tmp_path / "old.rrd")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: importlib.machinery.ModuleSpec(name, None))
    monkeypatch.setattr(sys, "platform", "linux")
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(ConfigError, match=r"save: there is no screen"):
        check()
