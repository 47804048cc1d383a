"""Hessian-free training, as an optax optimiser."""
