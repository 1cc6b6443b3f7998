"""Checks of a posterior against the exact process."""
