"""Rasters and grids in, and files for a GIS out."""
