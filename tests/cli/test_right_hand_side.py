"""The file of `--rhs`: it reads as the clean one, or the message names the cause."""

import bz2
import gzip
import io
import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from jaxcg.cli.right_hand_side import read_right_hand_side

ONE, TWO = "1.5\n-2.25\n30\n", "1.5,4\n-2.25,0.5\n30,-6\n"
COLUMNS = np.array([[1.5, 4], [-2.25, 0.5], [30, -6]])
COMPLEX = np.array([[1.5 + 4j], [-2.25 + 0.5j], [30 - 6j]])
GERMAN = TWO.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, decimal=None):
        path = tmp_path / "b"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_right_hand_side(str(path), 3, decimal).reshape(3, -1)

    return read


def written(save, array, **options):
    save(stream := io.BytesIO(), array, **options)
    return stream.getvalue()


def numbered(content):
    return pytest.mark.parametrize("content", content, ids=range(len(content)))


@numbered(
    [
        ONE,
        "Kraft in °C\n" + ONE.rstrip(),
        "# loads, 3 of them\n\n1.5  # left\n% more\n-2.25\n\n30\n\n",
        ONE.replace("\n", ",\n"),
        "b\n" + ONE.replace(".", ","),
        '"1,5"\n"-2,25"\n"30"\n',
        "+.15D+01\n\u22122.25E0\n3d1\n",
        "1.5 -2.25 30",
        "1.5,-2.25,30\n",
        "1,5;-2,25;30\n",
        ",0\n0,1.5\n1,-2.25\n2,30.0\n",
        "\t0\n0\t1.5\n1\t-2.25\n2\t30.0\n",
        '"","x"\n"1",1.5\n"2",-2.25\n"3",30\n',
        '"x"\n"1" 1.5\n"2" -2.25\n"3" 30\n',
        ",Unnamed: 0,b\n0,0,1.5\n1,1,-2.25\n2,2,30\n",
        ',b\n0,"1,5"\n1,"-2,25"\n2,"30,0"\n',
        "0.15+001\n-0.225+001\n300.0-001\n",
        "Index,b\n1,1.5\n2,-2.25\n3,30\n",
        written(np.save, COLUMNS[:, 0]),
        written(np.save, COLUMNS[:, :1].T.astype(">f4")),
        written(scipy.io.mmwrite, COLUMNS[:, :1].T),
    ]
)
def test_ways_to_save_one_column(read, content):
    np.testing.assert_array_equal(read(content), COLUMNS[:, :1])


@numbered(
    [
        *(("é,ß\n" + TWO).encode(each) for each in ("utf-8-sig", "utf-16", "utf-32", "latin-1")),
        *(TWO.encode(each) for each in ("utf-16-le", "utf-16-be")),
        *(TWO.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",,\n,,,\n")),
        *(TWO.replace(",", mark) for mark in (";", "\t", "   ", " \t\t", ", ")),
        *(GERMAN.replace(";", mark) for mark in (";", "\t", " ")),
        "sep=;\nLoads of 3 May\na;b\n" + GERMAN,
        '"1,5",4\n"-2,25","0,5"\n30,-6\n',
        '"a","b"\n"1,5","4"\n"-2,25","0,5"\n"30","-6"\n',
        "Loads,,\n,1.5,4\n,-2.25,0.5\n,30,-6\n",
        '"a, N","b"\n"1.5","4"\n"-2.25","0.5"\n"30","-6"\n',
        ",a,b\n,1.5,4\n,-2.25,0.5\n,30,-6\n",
        ",0,1\n0,1.5,4\n1,-2.25,0.5\n2,30,-6\n",
        "0,1\n" + TWO,
        gzip.compress(TWO.encode("utf-16"), mtime=0),
        bz2.compress(TWO.encode()),
        gzip.compress(written(np.save, np.asfortranarray(COLUMNS)), mtime=0),
        written(np.savetxt, COLUMNS, header="a b"),
        written(scipy.io.mmwrite, COLUMNS),
        written(scipy.io.mmwrite, COLUMNS).decode().replace(" ", "\xa0"),
        written(scipy.io.mmwrite, scipy.sparse.coo_array(COLUMNS)),
    ]
)
def test_ways_to_save_two_columns(read, content):
    np.testing.assert_array_equal(read(content), COLUMNS)


@numbered(
    [
        "1.5+4j\n-2.25+.5j\n(30-6j)\n",
        "1.5 + 4i\n-2.25 + 0.5i\n30 - 6i\n",
        "1,5+4i\n-2,25+0,5i\n30-6i\n",
        " (1.5,4.0)\n (-2.25, 0.5D0)\n (30.0,-6.0)\n",
        "real,imag\n" + TWO,
        "Re(b),b_im\n" + TWO,
        written(np.savetxt, COMPLEX),
        written(np.save, COMPLEX.astype(np.complex64)),
        written(scipy.io.mmwrite, COMPLEX),
    ]
)
def test_ways_to_save_complex_numbers(read, content):
    np.testing.assert_array_equal(read(content), COMPLEX)


def test_integers_become_floats(read):
    found = read(written(np.save, np.array([1, 2, 255], np.uint8)))
    np.testing.assert_array_equal(found, [[1.0], [2.0], [255.0]], strict=True)


def test_the_decimal_mark_is_shown_or_given(read):
    text = "7,5\n2,25\n3,1\n"
    with pytest.raises(ValueError, match="ambiguous.*line 1.*--decimal"):
        read(text)
    assert read(text, "comma").tolist() == [[7.5], [2.25], [3.1]]
    assert (
        read(text, "point").tolist() == read("a,b\n" + text).tolist() == [[7, 5], [2, 25], [3, 1]]
    )
    assert read(text.replace("25", "05")).tolist() == [[7.5], [2.05], [3.1]]


REFUSALS = [
    ("", "no line that begins with a number"),
    ("a,1.5\nb,2\nc,3\n", "no line that begins with a number"),
    (ONE + "4\n", "has 4 values, but the matrix has 3 rows"),
    ("1.5 2 3\n4 5 6\n", "2 rows of 3 values.*as a column"),
    ("about " + ONE, "2 rows below a heading .'about 1.5'"),
    ("0\n" + ONE, "heading from pandas"),
    ("nan\n" + ONE, "'nan' in line 1"),
    ("#N/A\n" + ONE, "'#n/a' in line 1"),
    *((ONE.replace("30", x), "in line 3") for x in ("inf", "1e999", "(30)", "3_0", "30%", "3 %")),
    (TWO.replace(",0.5", ""), "2 cells in line 1, but 1 in line 2"),
    (TWO.replace("-2.25", ""), "an empty cell in line 2"),
    ("1.5\t\n\t2\n3\t\n", "1 cells in line 1, but 2 in line 2"),
    ("a,b\n" + ONE.replace("\n", ",\n"), "no values in the column 'b'"),
    ('"1,234"\n567\n89\n', "',' in line 1 .* may group thousands"),
    ('"1,234",5\n"2,345",6\n567,7\n', "may group thousands"),
    ('a,b\n5,123\n6,"2,345"\n7,567\n', "line 3 .* may group thousands"),
    ("7,5\n2\n3,25\n", "or part two columns"),
    ("Loads of May\n7,5\n2\n3,25\n", "or part two columns"),
    ("7,5\n,2\n3,25\n", "an empty cell in line 2"),
    ("7,5\n2,\n3,25\n", "2 cells in line 1, but 1 in line 2"),
    (",b\n0,\n1,\n2,\n", "no values in the column 'b'"),
    ('0\n1.5\n""\n3.5\n', "row of empty cells"),
    ("0,1\n1.5,2.5\n3.5,4.5\n,\n", "row of empty cells"),
    ('"x"\n"5" 1.5\n"7" 2.5\n"9" 3.5\n', "index column that does not count"),
    ("1,234.5\n2,345.5\n3,456.5\n", "may group thousands"),
    ("1.234;5\n567;6\n89;7\n", "'.' in line 1 .* may group thousands"),
    ("1 234,5\n5 678,5\n9 012,5\n", "' ' in line 1 .* may group thousands"),
    ("1.234,5;5\n567;6\n89;7\n", "decimal commas, but a point in line 1"),
    ("node,b\n1,1.5\n2,2.5\n3,3.5\n", "first column counts the rows"),
    (",b\n2,1.5\n0,2.5\n1,3.5\n", "index column that does not count"),
    ("%MatrixMarket matrix coordinate real general\n3 1 2\n1 1 5\n3 1 6\n", "must begin like"),
    (written(scipy.io.mmwrite, COLUMNS)[:-3], "holds 5 entries"),
    (gzip.compress(ONE.encode(), mtime=0)[:-9], "cannot be read"),
    (pickle.dumps(COLUMNS), "binary file"),
    (written(np.savez, COLUMNS), "binary file"),
    (written(np.save, COLUMNS.astype(object)), "pickled objects"),
    (written(np.save, COLUMNS.astype(str)), "not plain numbers"),
    (written(np.save, COLUMNS) * 2, "several arrays"),
    (written(np.save, COLUMNS)[:-1], "damaged"),
    (written(np.save, COLUMNS).replace(b"}", b"("), "damaged"),
    (written(np.save, np.array([1, np.nan, 3])), "not finite, in row 2"),
    *((written(np.save, np.ones(shape)), "has shape") for shape in [(), (3, 0), (3, 1, 1)]),
]


@pytest.mark.parametrize(("content", "message"), REFUSALS, ids=range(len(REFUSALS)))
def test_a_refusal_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read(content)
    assert "\n" not in str(refusal.value)
