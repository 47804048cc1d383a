"""A parallel-beam scanner as a sparse matrix, and an image to scan."""

import numpy as np
import scipy.sparse

# Brightness, centre, half-axes and tilt of each ellipse, in the square from -1 to 1.
_ELLIPSES = (
    (1.0, (0.0, 0.0), (0.72, 0.9), 0.0),
    (-0.7, (0.0, -0.01), (0.66, 0.83), 0.0),
    (0.4, (-0.25, 0.25), (0.14, 0.32), 0.4),
    (-0.2, (0.28, 0.1), (0.2, 0.3), -0.3),
    (0.6, (0.05, -0.5), (0.2, 0.08), 0.0),
    (0.5, (0.3, 0.15), (0.05, 0.05), 0.0),
)


def phantom(side: int) -> np.ndarray:
    """A `side` by `side` image of ellipses, with values from 0 to 1."""
    y, x = np.meshgrid(*[(2 * np.arange(side) + 1) / side - 1] * 2, indexing="ij")
    image = np.zeros((side, side))
    for brightness, centre, (width, height), tilt in _ELLIPSES:
        z = (x + 1j * y - complex(*centre)) * np.exp(-1j * tilt)
        image += brightness * ((z.real / width) ** 2 + (z.imag / height) ** 2 <= 1)
    return image


def projection_matrix(side: int, angles: int) -> scipy.sparse.csr_array:
    """From a raveled image to its sums along `side` parallel rays at each of `angles` angles.

    Each pixel is shared between the two rays on either side of its centre.
    """
    middle = (side - 1) / 2
    y, x = (np.indices((side, side)) - middle).reshape(2, 1, -1)
    theta = np.pi * (np.arange(angles)[:, None] + 0.5) / angles
    below, share = np.divmod(x * np.cos(theta) + y * np.sin(theta) + middle, 1)
    rays, weights = np.stack([below, below + 1]).astype(int), np.stack([1 - share, share])
    _, angle, pixel = np.indices(rays.shape)
    hit = (rays >= 0) & (rays < side)
    where = (side * angle + rays)[hit], pixel[hit]
    return scipy.sparse.csr_array((weights[hit], where), shape=(angles * side, side**2))
