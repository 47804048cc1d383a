"""Everything that relies on JAX's internals: jaxprs, primitives, lowering and callbacks."""
