"""Batches of designs in, outcomes out."""
