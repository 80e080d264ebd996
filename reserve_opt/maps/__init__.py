"""Reads rasters and GIS features onto one grid, and writes GIS files. Start at `layers.py`."""
