"""Runs both of the paper's experiments: `python -m benchmarks.paper`."""

import argparse
import logging
from pathlib import Path

from benchmarks import road, robustness
from benchmarks.tables import fill_in

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks" / "paper.md"


def main() -> None:
    parser = argparse.ArgumentParser(description="Prints the tables of both experiments, and draws their plots.")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--out", type=Path, default=Path("out/paper"), help="the folder for the plots")
    place.add_argument(
        "--update-docs", action="store_true", help="replace the tables and plots of docs/benchmarks/paper.md"
    )
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("benchmarks").setLevel(logging.INFO)

    images = PAGE.parents[1] / "images" if arguments.update_docs else arguments.out
    tables = robustness.run(images) | road.run(images)
    for name, table in tables.items():
        print(f"\n{name}\n\n{table}")
    if arguments.update_docs:
        PAGE.write_text(fill_in(PAGE.read_text(encoding="utf-8"), tables), encoding="utf-8")
    print(f"\nThe plots are in {images}, and docs/benchmarks/paper.md explains the columns.")


if __name__ == "__main__":
    main()
