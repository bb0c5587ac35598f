"""Learning the noise settings, biases and delays from a log."""
