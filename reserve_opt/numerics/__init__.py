"""Numerical methods that both the searches and the questions use."""
