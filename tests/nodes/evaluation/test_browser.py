"""The report in a real Chromium."""

import json
import os
import shutil

import numpy as np
import pytest

from mmfilter_nodes.offline.run import run_logs

pytestmark = pytest.mark.slow

HOSTILE = "\"'></td><script>document.title='ran'</script><img src=x onerror=document.title='ran'>" + "W" * 80
FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip


@pytest.fixture
def browser():
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no chromium on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FLAGS)
        yield browser
        browser.close()


@pytest.fixture
def report(tmp_path):
    """A page with every section, and a hostile name for its sensor, an anchor and a constraint."""
    times, anchors = np.arange(80.0), {HOSTILE: [0, 0], "b": [9, 0], "c": [0, 9]}
    true = np.column_stack([4 + 2 * np.cos(times / 9), 4 + 2 * np.sin(times / 9)])
    ranges = np.linalg.norm(true[:, None] - list(anchors.values()), axis=2)
    ranges += np.random.default_rng(0).normal(0, 0.1, ranges.shape) + np.outer(times >= 50, [3, 0, 0])
    for name, header, values in (("log", "t,a_m,b_m,c_m", ranges), ("truth", "t,x,y", true)):
        np.savetxt(tmp_path / f"{name}.csv", np.column_stack([times, values]), "%g", ",", header=header, comments="")
    sensor = {"type": "range", "states": ["x", "y"], "anchors": anchors, "columns": ["a_m", "b_m", "c_m"]}
    settings = {
        "model": {"type": "constant_velocity", "axes": ["x", "y"], "acceleration_noise": 0.01},
        "sensors": {HOSTILE: {**sensor, "bias": {"sd": 0.05}, "noise": {"type": "student_t", "scale": 0.1}}},
        "constraints": {HOSTILE: {"type": "speed_limit", "states": ["vx", "vy"], "limit": 1}},
    }
    (tmp_path / "e.yaml").write_text(json.dumps(settings))
    files = {"truth": tmp_path / "truth.csv", "report": tmp_path / "report.html"}
    run_logs(tmp_path / "e.yaml", [str(tmp_path / "log.csv")], output=None, time_column=None, **files)
    return files["report"]


def test_the_page_shows_whole_and_asks_for_nothing(browser, report):
    # The page's own policy would hide a name that became a script, so it is also opened without that.
    for bypass_csp in (False, True):
        page, complaints, requests = browser.new_page(bypass_csp=bypass_csp), [], []
        page.on("console", complaints.append)
        page.on("pageerror", complaints.append)
        page.on("request", requests.append)
        page.goto(report.as_uri())
        assert [each.url for each in requests if not each.url.startswith("data:")] == [report.as_uri()]
        assert complaints == []
        assert page.title() == "mmfilter report: e.yaml"
        assert page.locator("script").count() == 0
    assert page.locator("h3").all_inner_texts() == [HOSTILE]
    assert HOSTILE in page.locator(".verdict").inner_text()
    assert (page.locator("h1").count(), page.locator(".advice").count()) == (1, 1)

    widths = page.evaluate("Promise.all([...document.images].map(each => each.decode().then(() => each.naturalWidth)))")
    assert len(widths) == 7
    assert min(widths) > 1000
    for width in (320, 700, 1400):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        verdict = page.locator("h1").bounding_box()
        assert verdict["y"] + verdict["height"] < 800
