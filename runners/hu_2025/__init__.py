"""The parts of reproduce_hu_2025.py. Sections and equation numbers are those of the thesis."""
