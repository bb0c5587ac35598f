"""`mmfilter run --report`: one page that shows whether to trust a run."""
