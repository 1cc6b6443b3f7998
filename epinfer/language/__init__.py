"""Expressions, model files and the symbolic form of a model."""
