"""`mmfilter batch`, which runs an estimator on many logs, over a grid of settings, or both."""
