"""Sparse Hermitian factorization, lowest eigenpairs and rounding bounds."""
