"""Reads a launch file, and runs its nodes as processes."""
