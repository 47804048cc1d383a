"""Nonlinear CG, Newton-CG and Gauss-Newton, which share one outer loop and one derivative rule."""
