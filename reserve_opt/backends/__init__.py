"""What all simulators share: the choice of a back end, threads, vector lanes and the GPU."""
