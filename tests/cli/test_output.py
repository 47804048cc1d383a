"""The file of `--output`."""

import errno
import os

import numpy as np
import pytest
import scipy.io

from jaxcg.cli.output import SUFFIXES, check_output, write_output
from jaxcg.cli.right_hand_side import read_right_hand_side

AWKWARD = np.array([[1.0, np.pi * 1e300], [2.0, -1 / 3], [3.0, 5e-324]])


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".mtx.gz", ".CSV"])
def test_values_are_read_back_exactly(tmp_path, suffix):
    path = str(tmp_path / f"x{suffix}")
    for x in (AWKWARD, AWKWARD[:, 0], AWKWARD - 1j * AWKWARD[::-1], AWKWARD[:1], np.eye(3)):
        check_output(path, [])
        write_output(path, x)
        if suffix == ".npy":
            theirs = np.load(path)
        elif ".mtx" in suffix:
            theirs = scipy.io.mmread(path)
        else:
            theirs = np.loadtxt(path, x.dtype, delimiter="," if suffix.lower() == ".csv" else None)
        for found in (theirs, read_right_hand_side(path, len(x))):
            np.testing.assert_array_equal(found.reshape(x.shape), x)
    assert os.listdir(tmp_path) == [f"x{suffix}"]


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left")

    (path := tmp_path / "x.txt").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ValueError, match="cannot be written: No space left"):
        write_output(str(path), AWKWARD)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["x.txt"]


def test_links_and_permissions_stay(tmp_path):
    (target := tmp_path / "x.txt").touch(0o600)
    (link := tmp_path / "link.txt").symlink_to(target)
    write_output(str(link), AWKWARD)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    np.testing.assert_array_equal(np.loadtxt(target), AWKWARD)


def test_a_protected_file_is_refused(tmp_path, monkeypatch):
    (path := tmp_path / "x.txt").touch(0o400)
    if os.access(path, os.W_OK):  # Nothing is protected from root.
        monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(ValueError, match="Permission denied"):
        check_output(str(path), [])
