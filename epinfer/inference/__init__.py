"""PyMC models, sampling and saved fits."""
