"""Stiffness matrices of linear elements on unstructured meshes, from scikit-fem."""

import numpy as np
import scipy.sparse
import scipy.spatial
import skfem
from skfem.models import laplace
from skfem.models.elasticity import linear_elasticity


def mesh(dimension: int, nodes: int, shuffled: bool) -> skfem.Mesh:
    """A Delaunay mesh of a perturbed lattice, numbered at random or neighbour by neighbour."""
    rng, side = np.random.default_rng(0), round(nodes ** (1 / dimension))
    points = np.indices((side,) * dimension).reshape(dimension, -1).T.astype(float)
    inner = (points > 0) & (points < side - 1)
    points += inner * rng.uniform(-0.4, 0.4, points.shape)
    points = points[rng.permutation(len(points))]
    if not shuffled:
        points = points[scipy.spatial.KDTree(points).indices]
    cells = scipy.spatial.Delaunay(points).simplices
    volumes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    kind = skfem.MeshTri if dimension == 2 else skfem.MeshTet
    return kind(points.T.copy(), cells[volumes > 1e-3].T.copy())


def stiffness(dimension: int, nodes: int, elastic: bool, shuffled: bool) -> scipy.sparse.csr_array:
    """Of heat flow, or of elasticity with an unknown for each direction. One face is fixed."""
    domain = mesh(dimension, nodes, shuffled)
    element = skfem.ElementVector(domain.elem()) if elastic else domain.elem()
    basis = skfem.Basis(domain, element, intorder=1)
    matrix = (linear_elasticity() if elastic else laplace).assemble(basis)
    free = basis.nodal_dofs[:, domain.p[0] > 0].T.ravel()
    return scipy.sparse.csr_array(matrix)[free][:, free].sorted_indices()
