"""Drives an estimator from messages, and saves its state in checkpoints."""
