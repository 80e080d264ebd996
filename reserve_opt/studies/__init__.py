"""Reads study files, and solves, sweeps, compares and resumes them. Begin at `run.complete`."""
