"""Nonlinear CG, Newton-CG and Gauss-Newton, on one outer loop and one implicit rule."""
