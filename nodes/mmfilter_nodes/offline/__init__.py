"""`mmfilter run` and `mmfilter fit`: an estimator on logs, with no bus."""
