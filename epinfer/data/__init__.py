"""Files and frames to xarray."""
