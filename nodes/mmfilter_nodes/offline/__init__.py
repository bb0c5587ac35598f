"""`mmfilter run` and `mmfilter fit`, which run an estimator on logs without a bus."""
