"""Simulated data sets: a starting state, a path and its noisy observation."""
