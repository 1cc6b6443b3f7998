"""Likelihoods of a series, with gradients."""
