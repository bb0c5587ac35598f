"""Watches a running bus and talks to its nodes from outside the launch, for the command line."""
