"""Reads and writes the files that hold measurements and estimates."""
