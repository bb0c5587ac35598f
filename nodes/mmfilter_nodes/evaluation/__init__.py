"""Scores, plots and reports of how well a run did."""
