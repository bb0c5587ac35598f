"""Reads CSV tables in the many dialects that people and programs save them in."""
