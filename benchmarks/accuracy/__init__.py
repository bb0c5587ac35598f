"""Accuracy on real recordings, over grids of tunings and beside Kalman filters: `make accuracy`."""
