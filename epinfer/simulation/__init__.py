"""Paths of a model from given states."""
