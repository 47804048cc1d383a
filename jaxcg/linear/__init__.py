"""Linear conjugate gradients and its variants."""
