"""Plots and MLflow."""
