"""The estimator node, as a client with only pyzmq and msgpack meets it."""

import msgpack
import numpy as np

from mmfilter import Estimator

GOOD = {"v": 1, "stamp": 0.0, "values": [0.0, 100.0]}
MALFORMED = [
    [],
    [b""],
    [b"\xc1"],
    [b"\x91" * 5000],
    [b"\xdd\xff\xff\xff\xff"],
    [b"\x81\x90\x01"],
    [msgpack.packb(GOOD), b"a third frame"],
    [msgpack.packb([1, 2])],
    [msgpack.packb({**GOOD, "padding": bytes(2 << 20)})],
    *(
        [msgpack.packb({**GOOD, **change})]
        for change in (
            {"v": 2},
            {"v": None},
            {"stamp": "now"},
            {"stamp": float("nan")},
            {"values": None},
            {"values": [1.0]},
            {"values": ["1", "2"]},
            {"values": [True, False]},
            {"values": [[1.0], [2.0]]},
            {"variances": 1.0},
            {"stamp": True},
            {"stamp": float("inf")},
            {"stamp": [0.0]},
            {"values": "12"},
            {"values": [b"1", 2]},
            {"variances": [1.0]},
            {"variances": ["1", 1]},
            {"C": [[1, 0, 0, 0]]},
            {"C": [[1, 0, 0, 0], [0, 1]]},
            {"C": [[1, 0, 0, 0], [0, True, 0, 0]]},
            {"C": [[1, 0, 0, 0], [0, float("nan"), 0, 0]]},
            {"C": []},
            {"control": [1.0]},
        )
    ),
]


def test_a_plain_client_gets_filters_numbers_despite_malformed_messages(start, launch_file, client, shipped):
    angles = 0.04 * np.arange(len(MALFORMED))
    ys = 100 * np.column_stack([np.sin(angles), np.cos(angles)])
    ys += np.random.default_rng(1).standard_t(2, ys.shape)
    ys[3, 0] = np.nan
    expected = Estimator.from_config(shipped / "road.yaml").filter(ys, times=np.arange(len(ys)))

    launch = start("launch", launch_file(tracker=("estimator", {"config": shipped / "road.yaml"})))
    outsider, watcher = client(launch.bus, "/estimate"), client(launch.bus, "/diagnostics")
    outsider.wait_for_subscriber("/sensors/gps")
    for stamp, (y, frames) in enumerate(zip(ys.tolist(), MALFORMED, strict=True)):
        outsider.publisher.send_multipart([b"/sensors/gps", *frames])
        outsider.send("/sensors/gps2", GOOD)
        values = [None if np.isnan(value) else value for value in y]
        outsider.send("/sensors/gps", {"v": 1, "stamp": stamp, "values": values, "unknown": {1: 2}})
    estimates = [outsider.receive()[1] for _ in ys]

    np.testing.assert_allclose([each["mean"] for each in estimates], expected.means, rtol=0, atol=1e-9)
    np.testing.assert_allclose([each["covariance"] for each in estimates], expected.covariances, atol=1e-9)
    assert [(each["stamp"], each["seq"]) for each in estimates] == [(n, n) for n in range(len(ys))]
    assert estimates[0]["states"] == ["x", "y", "vx", "vy"]
    assert estimates[3]["weights"][0] is None

    while (health := watcher.receive()[1])["counters"]["published"] < len(ys):
        pass
    assert (health["node"], health["state"]) == ("tracker", "running")
    assert health["counters"]["malformed"] == len(MALFORMED)
    assert health["counters"]["received"] == 2 * len(ys)
    launch.process.terminate()
    launch.finish()
    assert 0 < launch.output.count("skipped a message on /sensors/gps") < len(MALFORMED)
