"""Driving an estimator from messages, and saving its state in checkpoints."""
