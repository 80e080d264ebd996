"""The analysis of both models, beyond single searches: see `releases` and `reserves`."""
