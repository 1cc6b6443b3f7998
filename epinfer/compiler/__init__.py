"""Symbolic models to machine code, and the disk cache that keeps it."""
