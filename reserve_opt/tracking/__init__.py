"""Logs studies to MLflow. No other code imports it."""
