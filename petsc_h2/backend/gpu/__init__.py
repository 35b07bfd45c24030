"""The GPU backend: CuPy arrays, and our own CUDA kernels, which NVRTC compiles at first use."""
