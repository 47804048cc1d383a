from jaxcg.core.tree import record
import jax.numpy as jnp


@record
class J:
    d: object

    def __call__(self, v):
        return self.d * v


def jacobi(A):
    return J(jnp.asarray(1 / A.diagonal()))
