"""Running many linear solves under `vmap`."""
