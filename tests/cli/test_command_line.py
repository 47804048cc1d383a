"""`python -m jaxcg`, and the files that users give it."""

import gzip
import itertools
import re
import runpy
import signal
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxcg.__main__
from jaxcg.__main__ import main
from jaxcg.cli.matrix_market import parse_matrix, read_hermitian

GOOD = "%%MatrixMarket matrix coordinate real symmetric\n% café\n2 2 3\n1 1 4.5\n2 1 1\n2 2 3\n"
GENERAL = GOOD.replace("symmetric", "general")
BOTH_TRIANGLES = GOOD.replace("2 2 3\n1", "2 2 4\n1 2 1\n1")
ARRAY = "%%MatrixMarket matrix array real symmetric\n3 3\n4\n1\n0\n3\n1\n2\n"
HERMITIAN = (
    "%%MatrixMarket matrix coordinate complex hermitian\n2 2 3\n1 1 4 0\n2 1 1 2\n1 2 1 -2\n"
)


def saved(tmp_path, content):
    path = tmp_path / "matrix.mtx"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(path)


def test_demonstration(capsys):
    assert main([]) == 0
    printed = capsys.readouterr().out
    residuals = re.findall(r"CONVERGED, \d+ iterations, true relative residual (\S+),", printed)
    assert len(residuals) == 3 and max(map(float, residuals)) <= 1e-8
    first, last = map(float, re.search(r"loss (\S+) -> (\S+)", printed).groups())
    assert last < first / 100


def test_a_file_is_solved_or_the_failure_shows(tmp_path, capsys):
    assert main([saved(tmp_path, GOOD)]) == 0
    assert "CONVERGED, 2 iterations" in capsys.readouterr().out
    assert main([saved(tmp_path, GOOD.replace("4.5", "-4.5"))]) == 1
    assert re.search("NONPOSITIVE_CURVATURE: .*--solver minres", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("before", "during"),
    [(signal.default_int_handler, signal.SIG_DFL), (signal.SIG_IGN, signal.SIG_IGN)],
)
def test_ctrl_c_is_left_to_the_system(monkeypatch, before, during):
    monkeypatch.setattr(
        "argparse.ArgumentParser.parse_args", lambda *_: sys.exit(signal.getsignal(signal.SIGINT))
    )
    original = signal.signal(signal.SIGINT, before)
    try:
        with pytest.raises(SystemExit) as stop:
            runpy.run_path(jaxcg.__main__.__file__, run_name="__main__")
    finally:
        signal.signal(signal.SIGINT, original)
    assert stop.value.code is during


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(GOOD.encode(), mtime=0),
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.encode("cp1252"),
        GOOD.replace("\n", "\r"),
        "\n" + GOOD.upper().replace("\n", " \r\n\r\n").replace(" ", "\t"),
        GOOD.replace("4.5", "+0.45D+01").rstrip(),
        GOOD.replace("4.5", "0.45+001"),
        "%%MatrixMarket matrix array real general\n2 2\n4.5\n1\n1\n3\n",
        BOTH_TRIANGLES,
        GOOD.replace("2 1 1", "1 2 1"),
        GOOD.replace("2 2 3\n1 1 4.5\n2 1 1", "2 2 5\n1 1 4\n2 1 0.5\n1 1 0.5\n2 1 0.5"),
    ],
)
def test_ways_to_save_a_file(tmp_path, content):
    np.testing.assert_array_equal(
        read_hermitian(saved(tmp_path, content)).toarray(), [[4.5, 1], [1, 3]]
    )


@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    ("symmetry", "factor"),
    [("general", 1 + 2j), ("symmetric", 1), ("hermitian", 1 + 2j), ("skew-symmetric", 2j)],
)
def test_what_scipy_writes_is_read_whole_or_not_at_all(tmp_path, storage, symmetry, factor):
    lower = factor * np.tril(np.arange(1.0, 17).reshape(4, 4))
    matrix, path = lower + lower.conj().T, tmp_path / "written.mtx"
    scipy.io.mmwrite(path, storage(matrix), symmetry=symmetry)
    np.testing.assert_array_equal(read_hermitian(path).toarray(), matrix)
    lines = path.read_text().splitlines()
    for changed in (lines[:-1], lines + lines[-1:]):
        with pytest.raises(ValueError, match=r"holds \d+ entries, but .* calls for \d+"):
            read_hermitian(saved(tmp_path, "\n".join(changed)))


def test_rounding_does_not_break_symmetry(tmp_path):
    matrix = np.array([[4, 1 + 1e-7, 1e-17], [1, 3, 0], [0, 0, 2]])
    scipy.io.mmwrite(path := tmp_path / "rounded.mtx", matrix)
    np.testing.assert_array_equal(read_hermitian(path).toarray(), matrix)


def test_other_files_that_list_both_triangles(tmp_path):
    found = read_hermitian(saved(tmp_path, HERMITIAN)).toarray()
    np.testing.assert_array_equal(found, [[4, 1 - 2j], [1 + 2j, 0]])
    pattern = "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 4\n1 1\n1 1\n1 2\n2 1"
    found = read_hermitian(saved(tmp_path, pattern)).toarray()
    np.testing.assert_array_equal(found, [[1, 1], [1, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot be read"),
        (gzip.compress(GOOD.encode(), mtime=0)[:30], "cannot be read"),
        ("", "must begin"),
        (GOOD[:-6], "not a Matrix Market"),
        (GOOD.replace("2 1 1", "7 1 1"), "not a Matrix Market"),
        (GOOD.replace("4.5", "4,5"), "line 4"),
        (GOOD.replace("4.5", "nan"), "line 4"),
        (GOOD.replace("4.5", "1e999"), "not finite|not a Matrix Market"),
        (GOOD.replace("real", "integer"), "line 4"),
        (GENERAL.replace("2 2 3\n1", "2 3 3\n1"), "2 x 3"),
        (GENERAL, "not symmetric: it lists one triangle"),
        (GOOD.replace("symmetric", "skew-symmetric"), "not symmetric"),
        (GOOD.replace("symmetric", "lower"), "'lower' in place of"),
        (GOOD.replace("2 2 3\n1", "2 2\n1"), "numbers of rows, columns and entries"),
        (ARRAY[:-4], "holds 4 entries.*calls for 6"),
        (ARRAY + "0\n1\n2\n", "holds 9 entries.*both triangles"),
        (BOTH_TRIANGLES.replace("1 2 1", "1 2 7"), "both triangles"),
        (GOOD[:48] + "3 3 3\n2 1 1e9\n1 2 1e9\n3 2 2\n", "both triangles"),
        (GENERAL[:46] + "3 3 3\n1 1 1e9\n2 3 1\n3 2 2\n", "not symmetric"),
        (HERMITIAN.replace("-2", "2"), "both triangles"),
        (HERMITIAN.replace("4 0", "4 1"), "not symmetric"),
        (ARRAY[:43] + "0 0", "0 x 0"),
    ],
)
def test_a_bad_file_gets_one_line(tmp_path, content, message):
    path = str(tmp_path / "missing.mtx") if content is None else saved(tmp_path, content)
    with pytest.raises(SystemExit, match=message) as stop:
        main([path])
    assert "\n" not in stop.value.code and path in stop.value.code


def test_a_long_file_in_mixed_styles(tmp_path):
    """It spans several of the reader's blocks, of which only some need tidying."""
    values = np.random.default_rng(0).normal(size=30_000)
    lines = [f"{i} {i} {value:.16e}" for i, value in enumerate(values, 1)]
    lines[9_000] = f"+9001\t9001 {values[9_000]:+.16E} ".replace("E", "D")
    lines[20_000] = "% 1 1 1\n\n" + lines[20_000].replace(" ", "\xa0")

    def read():
        header = "%%MatrixMarket matrix coordinate real symmetric\n30000 30000 30000\n"
        return read_hermitian(saved(tmp_path, header + "\n".join(lines)))

    np.testing.assert_array_equal(read().diagonal(), values)
    for line, message in [("1 1 1,5", "not a finite"), ("0 1 1", "outside"), ("1 1", "not a")]:
        lines[25_000] = line
        with pytest.raises(ValueError, match=f"line 25005 is {message}"):
            read()


def test_an_entry_is_what_python_takes_for_a_number():
    header = b"%%MatrixMarket matrix array real general\n1 1\n"
    for letters in itertools.product("1.e-+ ", repeat=4):
        word = "".join(letters)
        try:
            expected = float(word)
        except ValueError:
            with pytest.raises(ValueError, match="line 3 is not|holds 0 entries"):
                parse_matrix(header + word.encode() + b"\n")
        else:
            assert parse_matrix(header + word.encode() + b"\n")[0, 0] == expected
