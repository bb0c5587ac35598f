"""`mmfilter run --report`."""

import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from mmfilter import Constraint, Diagnosis, Estimator, EstimatorConfig, Expression, Smooth
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.evaluation.regions import parts_of
from mmfilter_nodes.evaluation.reports import page
from mmfilter_nodes.evaluation.reports.decimation import DecimatedSeries
from mmfilter_nodes.evaluation.reports.findings import Level
from mmfilter_nodes.evaluation.reports.track import draw_constraints
from mmfilter_nodes.evaluation.reports.verdict import judge
from mmfilter_nodes.offline.run import run_logs
from mmfilter_plugins import Ball

WALK = """
model: {type: random_walk, states: [x], process_noise: %g}
initial: {mean: [0], covariance: 1}
sensors: {s: {type: direct, states: [x], noise: {type: student_t, scale: %g, dof: 5}}}
"""


@pytest.fixture(autouse=True)
def walk(tmp_path, monkeypatch):
    """Longer than a chunk, with three gross outliers."""
    monkeypatch.chdir(tmp_path)
    generator, times = np.random.default_rng(0), np.arange(2500.0)
    true = generator.normal(0, 0.2, len(times)).cumsum()
    readings = true + 0.5 * generator.standard_t(5, len(times))
    readings[[100, 900, 2400]] += 80
    for name, values in (("log.csv", readings), ("truth.csv", true)):
        np.savetxt(name, np.column_stack([times, values]), delimiter=",", header="t,x", comments="")
    return times, true, readings


def report(config_text, log="log.csv", truth=None, name="report.html", **options):
    Path("estimator.yaml").write_text(config_text)
    options = {"output": None, "solver": None, "time_column": None, "truth": truth and Path(truth), **options}
    run_logs(Path("estimator.yaml"), [log], report=Path(name), **options)
    return Path(name).read_text(encoding="utf-8")


@pytest.fixture
def gather(monkeypatch):
    """Gives a run's report data, without the time that drawing takes."""
    seen = []
    monkeypatch.setattr(page, "render", lambda data, *_: seen.append(data) or "")
    return lambda *arguments, **options: report(*arguments, **options) or seen[-1]


def test_the_figures_equal_a_direct_computation(gather, walk):
    times, true, readings = walk
    data = gather(WALK % (0.04, 0.5), truth="truth.csv")
    plain = {"s": {"type": "direct", "states": ["x"], "noise": {"type": "gaussian", "scale": 0.5}}}
    for errors, overrides in ((data.errors, {}), (data.baseline.errors, {"sensors": plain})):
        track = Estimator.from_config("estimator.yaml", **overrides).filter(readings, times)
        squares = (track.means[:, 0] - true) ** 2
        assert (errors.score.rmse, errors.worst) == pytest.approx((squares.mean() ** 0.5, squares.max() ** 0.5))
        assert errors.score.anees == pytest.approx((squares / track.covariances[:, 0, 0]).mean())
    assert {100, 900, 2400} <= set(data.sensors["s"][0].outliers.rows[:, 0])
    assert judge(data).level == Level.GOOD


@pytest.mark.parametrize(
    ("settings", "truth", "level", "words"),
    [
        ((0.04, 0.5), None, Level.GOOD, "as the settings expect"),
        ((4, 5), None, Level.NOTE, "on the safe side"),
        ((0.0004, 0.05), None, Level.BAD, "outliers|farther"),
        ((0.001, 0.7), None, Level.DOUBT, "correlated"),
        ((0.0001, 0.7), "truth.csv", Level.BAD, "uncertainty of x is too small"),
    ],
)
def test_the_verdict_follows_the_tuning(gather, settings, truth, level, words):
    verdict = judge(gather(WALK % settings, truth=truth))
    assert verdict.level == level
    assert any(re.search(words, finding.text) for finding in verdict.findings if finding.level == level)


def test_names_stay_text_and_the_page_needs_nothing_else():
    name = r"<i>$\frac$&"
    Path("<b>.csv").write_text("t,p,q\n" + "".join(f"{1.7e9 + t},{t % 7},{50 * (t == 20)}\n" for t in range(40)))
    html = report(
        f"model: {{type: constant_velocity, axes: ['{name}', y], acceleration_noise: 1}}\n"
        f"sensors: {{'{name}': {{type: direct, states: ['{name}', y], columns: [p, q],"
        " noise: {type: student_t, scale: 1}}}\n"
        f"constraints: {{'{name}': {{type: box, states: [y], lower: -1, upper: 1}}}}",
        "<b>.csv",
        smooth=True,
    )
    assert r"<h3>&lt;i&gt;$\frac$&amp;</h3>" in html
    assert "&lt;b&gt;.csv: 40 smoothed" in html
    assert not re.search("<i>|<b>|<script|<link|href=|url\\(", html)
    assert re.findall(r'src="([^,]*)', html) == ["data:image/png;base64"] * 4


def test_one_row_of_one_state_gives_a_page():
    Path("one.csv").write_text("t,x\n0,1\n")
    assert "No channel has the 30 readings" in report(WALK % (1, 1), "one.csv", truth="truth.csv")


def test_a_report_replaces_no_input_or_output():
    with pytest.raises(FileError, match="give --report another name"):
        report(WALK % (1, 1), name="log.csv")
    with pytest.raises(FileError, match="both -o and --report"):
        report(WALK % (1, 1), output=Path("report.html"))


def test_decimation_is_bounded_and_keeps_every_lone_peak():
    rows = np.column_stack([np.arange(300_000), np.random.default_rng(0).normal(size=(300_000, 2))])
    peaks = np.arange(777, len(rows), 1001)
    rows[peaks, 1 + peaks % 2] = np.where(peaks % 3, 50, -50)
    decimated = DecimatedSeries(3)
    for chunk in np.array_split(rows, 131):
        decimated.extend(chunk)
        assert len(decimated.rows) < 16_000
    assert {0, len(rows) - 1, *peaks} <= set(decimated.rows[:, 0])


class CodedDisc(Constraint):
    is_smooth: bool

    def conditions(self):
        def excess(x):
            return (x[0] - 1) ** 2 + x[1] ** 2 - 4

        return [Smooth(excess, lambda x: 2 * (x - [1, 0])) if self.is_smooth else Expression(lambda x: excess(x) <= 0)]


@pytest.mark.parametrize(
    "disc",
    [Ball(states=["y", "x"], center=[1, 0], radius=2), *(CodedDisc(states=["y", "x"], is_smooth=s) for s in (0, 1))],
)
def test_any_plugins_boundary_is_drawn_where_it_is(disc, shipped):
    panel = Figure().subplots()
    panel.set(xlim=(-4, 4), ylim=(-4, 4))
    config = EstimatorConfig.load(shipped / "gnss.yaml", constraints={"disc": disc})
    assert draw_constraints(panel, parts_of(config), ("x", "y")) == {"disc"}
    boundary = panel.lines[-1].get_xydata()
    assert len(boundary) > 100
    np.testing.assert_allclose(np.hypot(*(boundary - [0, 1]).T), 2, atol=0.05)


def test_a_misfit_that_ended_is_in_the_summary_the_verdict_and_the_page(capsys):
    Path("burst.csv").write_text("t,x\n" + "".join(f"{t},{10 * (50 <= t < 70)}\n" for t in range(200)))
    html, summary = report(WALK % (1e-6, 0.1), "burst.csv"), capsys.readouterr().out
    words = r"a steady offset on channel x, in \d+ readings from time 54 to [678]\d"
    assert re.search(f"misfit of sensor s: {words}", summary)
    assert "at the end" not in summary
    assert re.search(rf">check</b> <span>\d+ of 200 estimates are inconsistent .* Sensor s showed {words}", html)
    assert "<td>inconsistent</td>" in html
    assert re.search(f"<td>s</td><td>{words} s</td>", html)


def words_of(verdict):
    return " ".join([verdict.headline, *(finding.text for finding in verdict.findings), verdict.advice])


@pytest.mark.parametrize("truth", [None, "truth.csv"])
@pytest.mark.parametrize(
    "settings", [(0.04, 0.5), (4, 5), (4, 0.5), (0.001, 0.7), (0.04, 0.2), (1e-4, 5), (0.02, 0.35)]
)
def test_no_verdict_contradicts_itself(gather, settings, truth):
    Path("short.csv").write_text("".join(Path("log.csv").read_text().splitlines(keepends=True)[:400]))
    verdict = judge(gather(WALK % settings, "short.csv", truth=truth))
    words, levels = words_of(verdict), [finding.level for finding in verdict.findings]
    too_sure = re.search("too small|farther|inconsistent|rejected as outliers", words)
    assert not (
        too_sure and re.search("scatter about|safe side|The stated uncertainty of x (matches|is larger)", words)
    )
    assert levels == sorted(levels, reverse=True)
    assert ("looks sound" in words) == (levels[0] <= Level.NOTE) == (not verdict.advice)
    assert not (Level.BAD in levels and Level.GOOD in levels)


@pytest.mark.parametrize("bias", ["", "bias: {sd: 0.01}, "])
def test_an_error_that_only_the_truth_shows_is_explained_and_no_stated_bias_is_asked_for(gather, walk, bias):
    times, true, _ = walk
    np.savetxt("shifted.csv", np.column_stack([times, true + 0.8]), delimiter=",", header="t,x", comments="")
    verdict = judge(gather((WALK % (0.04, 0.5)).replace("noise: {", bias + "noise: {"), truth="shifted.csv"))
    assert re.search("too small .* the readings probably share an error", verdict.findings[0].text)
    assert "settings expect" not in words_of(verdict)
    assert ("add a `bias` to sensor s" in verdict.advice, "raise the `sd`" in verdict.advice) == (not bias, bool(bias))


def test_a_lag_from_too_large_a_scale_is_not_blamed_on_the_model_or_a_bias(gather):
    verdict = judge(gather(WALK % (0.04, 20), "truth.csv"))  # exact readings, so any scale is too large
    assert "correlated" in verdict.findings[0].text
    assert re.fullmatch(r"The noise's scale of sensor s looks too large.*`mmfilter fit`\.", verdict.advice)


def test_a_diagnosis_comes_first_and_no_other_sensor_is_blamed(gather):
    Path("burst.csv").write_text("t,x\n" + "".join(f"{t},{10 * (t >= 170)}\n" for t in range(200)))
    data = gather(WALK % (1e-6, 0.1), "burst.csv")
    assert re.search("Sensor s .* of sensor s", words_of(judge(data)))
    data.diagnoses = [Diagnosis("compass", "offset", "it has an offset", {"bias": {"mean": 1}})]
    verdict = judge(data)
    assert verdict.findings[0].text == str(data.diagnoses[0])
    assert "inconsistent" in words_of(verdict)
    assert not re.search(r"ensor s\b|mmfilter fit", words_of(verdict))


RANGES = """
model: {type: constant_velocity, axes: [x, y], acceleration_noise: 0.1}
sensors:
  uwb: {type: range, states: [x, y], anchors: {a: [0, 0], b: [9, 0], c: [0, 9]}, noise: {type: student_t, scale: 0.1}}
  odometry: {type: direct, states: [vx, vy], noise: {type: student_t, scale: 0.1}}
"""


@pytest.mark.parametrize("smooth", [False, True])
def test_the_counts_add_up(gather, capsys, smooth):
    """Of 60 ranges, two come before there is a state, and one has a wild stamp. A real gap drops nothing."""
    stamps = [1e7 if i == 20 else i + 500 * (i >= 40) for i in range(60)]
    distances = np.hypot(*(np.array([3, 4]) - [[0, 0], [9, 0], [0, 9]]).T)
    rows = [f"{t},{'abc'[i % 3]},{distances[i % 3]},,\n" for i, t in enumerate(stamps)]
    rows[1:1] = ["0.5,,,0,0\n"]
    rows += ["560,,,0,0\n", "561,,,0,0\n"]
    Path("ranges.csv").write_text("t,anchor_id,range_m,vx,vy\n" + "".join(rows))
    data, summary = gather(RANGES, "ranges.csv", smooth=smooth, output=Path("out.csv")), capsys.readouterr().out
    written = np.loadtxt("out.csv", str, delimiter=",")
    sensors = list(written[1:, list(written[0]).index("sensor")])
    assert [sensors.count("uwb"), sensors.count("odometry")] == ([59, 3] if smooth else [57, 2])
    expected = {"uwb": (59, 0, 1), "odometry": (3, 0, 0)} if smooth else {"uwb": (57, 2, 1), "odometry": (2, 1, 0)}
    assert data.outcomes == expected
    first = "" if smooth else "3 went into the first state + "
    assert f"measurements: 63 = {len(sensors)} gave an estimate + {first}1 dropped" in summary
    assert "unfused" not in summary
    assert data.count == len(sensors)
    assert sum(channel.readings.count for channel in data.sensors["uwb"]) == sensors.count("uwb")
    assert "1 of 63 measurements were dropped" in words_of(judge(data))
    assert (data.units.states["x"], data.units.states["vy"]) == ("m", "m/s")  # from the log's `range_m` alone


def test_the_page_draws_and_names_the_anchors_the_units_and_every_constraint(monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    places = np.column_stack([3 + 0.1 * np.arange(40), np.full(40, 4)])
    ranges = np.linalg.norm(places[:, None] - [[0, 0], [9, 0], [0, 9]], axis=2)
    rows = [f"{i},{name},{ranges[i, j]}\n" for i in range(40) for j, name in enumerate("abc")]
    Path("ranges.csv").write_text("t,anchor_id,range_m\n" + "".join(rows))
    constraints = """constraints:
      room: {type: box, states: [x, y, vx], lower: -1, upper: 10}
      slow: {type: speed_limit, states: [vx, vy], limit: 2}
      pond: {type: keep_out, states: [x, y], center: [900, 900], radius: 1}"""
    html = report(RANGES.replace("anchors:", "bias: {sd: 0.1}, anchors:") + constraints, "ranges.csv")
    whole = drawn[0].axes[0]
    assert (whole.get_xlabel(), whole.get_ylabel()) == ("x (m)", "y (m)")
    assert {text.get_text(): text.xy for text in whole.texts} == {"a": (0, 0), "b": (9, 0), "c": (0, 9)}
    assert (
        "Drawn: constraint room, anchor a, anchor b, anchor c. Too far from the track to be drawn: constraint pond"
        in html
    )
    panels = {panel.get_title("left"): panel for figure in drawn for panel in figure.axes}
    assert {"uwb.bias.a (m)", "uwb.bias.c (m)"} <= panels.keys()
    assert panels["slow"].get_ylabel() == "margin (m/s)"
    assert panels["slow"].lines[0].get_ydata()[-1] == pytest.approx(2 - 0.1, abs=0.02)
    assert "unfused" not in html
