"""ANEES and coverage, against SciPy, in each place that shows them."""

import csv
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from mmfilter import Estimator
from mmfilter_nodes.batch.execution import execute
from mmfilter_nodes.batch.grid import read_grid
from mmfilter_nodes.batch.jobs import Options, plan
from mmfilter_nodes.batch.runs import run_of_log
from mmfilter_nodes.batch.summary import Summary
from mmfilter_nodes.builtin.scorer import Scorer
from mmfilter_nodes.evaluation.measures import Score
from mmfilter_nodes.offline.run import run_logs

CONFIG = """
model: {type: linear, states: [x, y], A: [[1, 0], [0, 1]], Q: [[1, 0.9], [0.9, 1]]}
initial: {mean: [0, 0], covariance: 1}
sensors:
  gps: {type: direct, states: [x, y], noise: {type: gaussian, scale: 2}, delay: 0.3}
"""


@pytest.fixture
def walk(tmp_path, monkeypatch):
    """Writes the files of a run whose model is right. Gives its track, its truth, and its measures by SciPy."""
    monkeypatch.chdir(tmp_path)
    random, times = np.random.default_rng(1), np.arange(1500.0)
    true = random.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], len(times)).cumsum(axis=0)
    ys = true + random.normal(0, 2, true.shape)
    Path("walk.yaml").write_text(CONFIG)
    for name, columns in (("log.csv", [times + 0.3, ys]), ("truth.csv", [times, true])):
        np.savetxt(name, np.column_stack(columns), delimiter=",", header="t,x,y")
    track = Estimator.from_config("walk.yaml").filter(ys, times + 0.3)
    squares = np.array([e @ np.linalg.solve(p, e) for e, p in zip(track.means - true, track.covariances, strict=True)])
    measures = squares.mean() / 2, (squares <= stats.chi2.ppf(0.95, 2)).mean()
    assert measures == pytest.approx((1, 0.95), rel=0.1)
    return SimpleNamespace(times=times, true=true, ys=ys, track=track, measures=measures)


def test_run_and_batch(walk, capsys):
    run_logs(Path("walk.yaml"), ["log.csv"], output=None, truth=Path("truth.csv"), time_column=None)
    assert re.search(r"position .* {:#.3g} +{:.1%}\n".format(*walk.measures), capsys.readouterr().out)

    (job,) = plan([run_of_log("log.csv", "truth.csv")], read_grid(Path("walk.yaml"), []), Options(), Path("out"))
    job.prepare()
    outcome = execute(job)
    Summary([(job, outcome)]).write(Path("summary.csv"))
    (row,) = csv.DictReader(Path("summary.csv").read_text().splitlines())
    assert list(row)[-5:] == ["folder", "reason", "inconsistent", "anees", "coverage"]
    assert (float(row["anees"]), float(row["coverage"])) == pytest.approx(walk.measures, abs=1e-3)
    assert job.finished_scores() == outcome.scores


def test_the_scorer(walk, capsys):
    def receive(keep):
        for step, time in enumerate(walk.times.tolist()):
            state = {"v": 1, "stamp": time, "states": ["y", "x"]}
            estimate = state | {"stamp": walk.track.times.item(step), "mean": walk.track.means[step, ::-1].tolist()}
            keep("/truth", state | {"mean": walk.true[step, ::-1].tolist()})
            keep("/sensors/gps", {"v": 1, "stamp": time + 0.3, "values": walk.ys[step].tolist()})
            keep("/estimate", estimate | {"covariance": walk.track.covariances[step, ::-1, ::-1].tolist()})
            keep("/other", estimate | {"covariance": "unknown"})

    Scorer(config=Path("walk.yaml"), tracks={"ours": "/estimate", "other": "/other"}).run(
        SimpleNamespace(receive=receive)
    )
    _, raw, ours, other = capsys.readouterr().out.splitlines()
    assert raw.endswith(f"{np.sqrt(((walk.ys - walk.true) ** 2).sum(axis=1).mean()):.3f} m  (1500 steps)")
    assert ours.endswith("ANEES {:#.3g}, 95% coverage {:.1%}".format(*walk.measures))
    assert other.endswith("(1500 steps)")


def test_directions_without_variance_are_left_out():
    score, along = Score(["x", "y"], ["x", "y"]), np.array([0.6, 0.8])
    covariances = np.array([np.outer(along, along)] * 2 + [np.zeros((2, 2)), np.full((2, 2), np.nan)])
    score.extend(np.outer([1.9, 2.0, 1.0, 1.0], along), covariances)
    # With one degree of freedom, 95% lie within 1.96.
    assert (score.count, score.anees, score.coverage) == pytest.approx((4, (1.9**2 + 4) / 2, 0.5))
