"""`mmfilter init`: finds the sensors in logs, measures their noise, and drafts an estimator file."""
