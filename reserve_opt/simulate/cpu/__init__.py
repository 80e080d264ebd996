"""The tuned schemes for a processor: single precision, vector lanes and threads."""
