"""Equations, parameters, closed forms and landscapes."""
