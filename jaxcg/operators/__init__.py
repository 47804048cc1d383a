"""Turning the matrices and functions that users pass into matrix-vector products."""
