"""The commands that look at a running bus."""
