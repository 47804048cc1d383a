"""Block CG: many right-hand sides in one Krylov space."""
