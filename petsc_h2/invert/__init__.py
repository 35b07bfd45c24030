"""The positive definite factorization."""
