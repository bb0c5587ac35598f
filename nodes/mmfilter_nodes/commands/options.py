"""The arguments and options that several commands take."""

from typing import Annotated

import typer

EstimatorFile = Annotated[str, typer.Argument(metavar="ESTIMATOR", help="An estimator file, or a shipped one's name.")]
LaunchArguments = Annotated[
    list[str] | None, typer.Argument(metavar="[NAME:=VALUE]...", help="Values for the launch file's arguments.")
]
Logs = Annotated[
    list[str],
    typer.Argument(
        metavar="LOG...",
        help="CSV, GPX, NMEA, .pos or ULog files, ROS bags or recordings. SENSOR=LOG names the sensor.",
    ),
]
Smooth = Annotated[bool, typer.Option("--smooth", help="Estimate each state from the whole log.")]
TimeColumn = Annotated[str | None, typer.Option(help="The column of time, if not t, time, stamp or timestamp.")]
