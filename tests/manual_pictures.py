"""Follows the tutorial and draws its pictures again: `python tests/manual_pictures.py`. It needs `chromium`."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from manual_pages import ROOT, follow, read_blocks
from mmfilter import Estimator


def draw_pictures(work, images):
    """Draws the pictures from the files that the tutorial has left in the folder `work`."""
    _photograph_report(work)
    _draw_road(work)
    for name in ("report", "road", "velocity"):
        with Image.open(work / f"{name}.png") as picture:  # a palette makes the file a third of the size
            small = picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
            small.save(images / f"tutorial-{name}.png", optimize=True)


def _photograph_report(work):
    flags = ["--headless", "--no-sandbox", "--disable-background-networking", "--hide-scrollbars"]
    flags += [f"--user-data-dir={work / 'browser'}", f"--screenshot={work / 'report.png'}", "--window-size=1000,850"]
    subprocess.run(["chromium", *flags, (work / "report.html").as_uri()], check=True, capture_output=True)


def _draw_road(work):
    log = np.loadtxt(work / "drive.csv", delimiter=",", skiprows=1)
    times, fixes = log[:, 0], log[:, 1:]
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(times, np.hypot(*fixes.T) - 100, ".", color="0.6", markersize=3, label="fixes within 5.5 m")
    for name, label, colour in (("car", "draft", "C1"), ("tuned", "tuned", "C0"), ("final", "on the road", "black")):
        means = Estimator.from_config(work / f"{name}.yaml").filter(fixes, times).means
        axes.plot(times, np.hypot(means[:, 0], means[:, 1]) - 100, color=colour, linewidth=1.2, label=label)
    axes.set(xlabel="time (s)", ylabel="distance from the centre line (m)", ylim=(-5.5, 5.5))
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(work / "road.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        follow(read_blocks("docs/tutorial.md"), folder)
        draw_pictures(Path(folder), ROOT / "docs/images")
