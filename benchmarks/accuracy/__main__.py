"""Prints the table of docs/benchmarks/recordings.md."""

import argparse
import logging
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.accuracy import scores
from benchmarks.accuracy.recordings import RECORDINGS, Recording
from benchmarks.contenders import GATE
from benchmarks.tables import fill_in, markdown

PAGE = Path(__file__).parents[2] / "docs" / "benchmarks" / "recordings.md"
HEADER = ["recording", "filter", "median RMSE (m)", "worst RMSE (m)", "inside the 95% ellipse", "`inconsistent`"]
FILTERS: dict[str, Callable[[Recording], list[scores.Score]]] = {
    "mmfilter": scores.ours,
    "Kalman": scores.kalman,
    "Kalman, gated": partial(scores.kalman, gate=GATE),
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Measures accuracy on real recordings, beside Kalman filters.")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", nargs="+", choices=RECORDINGS, default=list(RECORDINGS), help="the recordings to run")
    choice.add_argument("--update-docs", action="store_true", help="replace the table of docs/benchmarks/recordings.md")
    arguments = parser.parse_args()
    if not (data := os.environ.get("MMFILTER_DATA")):
        parser.error("expected MMFILTER_DATA to name the folder of recordings. See docs/benchmarks/recordings.md.")
    try:
        recordings = {name: RECORDINGS[name](Path(data)) for name in arguments.only}
    except OSError as error:
        parser.error(f"{error} See docs/benchmarks/recordings.md for what MMFILTER_DATA should hold.")

    # Many tunings are poor on purpose. The table counts their inconsistent steps, in place of a warning for each.
    logging.getLogger("mmfilter").setLevel(logging.ERROR)
    rows = []
    print(markdown(HEADER, []))
    for name, recording in recordings.items():
        for label, run in FILTERS.items():
            rows.append([f"`{name}`" if run is scores.ours else "", label, *_cells(run(recording))])
            print(f"| {' | '.join(rows[-1])} |", flush=True)
    if arguments.update_docs:
        page = fill_in(PAGE.read_text(encoding="utf-8"), {"accuracy": markdown(HEADER, rows)})
        PAGE.write_text(page, encoding="utf-8")


def _cells(results: Sequence[scores.Score]) -> list[str]:
    errors = np.array([each.rmse for each in results])
    shares = [each.inconsistent for each in results if each.inconsistent is not None]
    return [
        _metres(float(np.median(errors))),
        _metres(errors.max()),
        f"{np.median([each.inside for each in results]):.0%}",
        f"{np.median(shares):.1%} ({min(shares):.1%} to {max(shares):.1%})" if shares else "",
    ]


def _metres(value: float) -> str:
    return f"{value:#.3g}" if value < 99.95 else f"{value:,.0f}"


if __name__ == "__main__":
    main()
