"""Releases of females and males on a ring: cluster sizes and release shapes."""
