"""What compiled kernels are built from: numba's options, SIMD vectors and structs."""
