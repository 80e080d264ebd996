"""The parts of `reproduce_molnar_2013.py`. Each draws a figure and yields its claims."""
