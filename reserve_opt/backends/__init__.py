"""What all simulators share: the choice of a back end, and tools for CPU and GPU kernels."""
