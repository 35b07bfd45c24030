"""Batched dense kernels, and the arrays that they run on."""
