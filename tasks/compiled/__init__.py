"""What compiled kernels are made of: the compiler's settings and inlined elementary functions."""
