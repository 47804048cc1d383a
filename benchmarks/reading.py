"""The command line's reader, with all its checks, beside `scipy.io.mmread` on files of 76 MB."""

import pathlib
import tempfile

import numpy as np
import scipy.io
import scipy.sparse

from benchmarks.harness import Table, announce, in_turns, poisson_matrix
from jaxcg.cli.matrix_market import read_hermitian


def scaled_poisson(side: int) -> scipy.sparse.csr_array:
    """Its entries need all their digits."""
    scale = scipy.sparse.diags_array(np.random.default_rng(0).uniform(1, 2, side**2))
    return scale @ poisson_matrix(side) @ scale


FILES = {
    "Symmetric, 17 digits": (scaled_poisson, 874, "symmetric"),
    "General, 17 digits": (scaled_poisson, 676, "general"),
    "Symmetric, one digit": (poisson_matrix, 1214, "symmetric"),
}


def main() -> None:
    announce("Reading a Matrix Market file")
    table = Table("File", "MB", "jaxcg (s)", "SciPy (s)", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "matrix.mtx")
        runs = {
            "jaxcg": lambda: read_hermitian(str(path)),
            "scipy": lambda: scipy.io.mmread(path, spmatrix=False),
        }
        for name, (build, side, symmetry) in FILES.items():
            scipy.io.mmwrite(path, build(side), symmetry=symmetry)
            matrices, seconds = in_turns(runs, repeats=3)
            assert (matrices["jaxcg"] != matrices["scipy"]).nnz == 0
            ours, theirs = seconds.values()
            table.row(name, path.stat().st_size / 1e6, ours, theirs, ours / theirs)


if __name__ == "__main__":
    main()
