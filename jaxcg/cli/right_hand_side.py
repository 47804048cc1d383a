"""Reading b from the file of `--rhs`: a .npy array, a Matrix Market file or a table of text.

The content decides the format. A table may come from a spreadsheet, pandas, R or Fortran, with
their headings, index columns and spellings of numbers. A table that could be read in two ways
is refused, since a wrong guess would solve another system.
"""

import cmath
import contextlib
import csv
import io
import re
import tokenize
from typing import Any, NamedTuple

import numpy as np

from jaxcg.cli.matrix_market import parse_matrix
from jaxcg.cli.reading import as_utf8, read_bytes, with_exponent_letters

_UNSIGNED = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?"  # Fortran's exponents have a D.
_REAL = rf"[-+]?{_UNSIGNED}"
_COMPLEX = rf"(?:{_REAL}(?=[-+]))?{_REAL}[ij]"
_NUMBER = re.compile(rf"{_REAL}|{_COMPLEX}|\({_COMPLEX}\)")
# Other spellings of a complex number: "1 + 2i", and the "(1.0, 2.0)" of Fortran and C++.
_SPACED_COMPLEX = re.compile(rf"(?<=[0-9.]) *([-+]) *(?={_UNSIGNED}[ij])")
_PAIR = re.compile(rf"\( *(?=[^,]*\.)({_REAL}) *, *(?:\+|(-))?({_UNSIGNED}) *\)")
# Marks for a missing value, which must not be skipped as comments or headings.
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|na|n/a|null|none|#n/a|#[a-z/0]+[!?]")
_COMMENT = re.compile(r"[#%!]|//|```")
_TRAILING_COMMENT = re.compile(r"(?<=\s)#(?!n/a|[a-z/0]+[!?]).*")
_WORD = re.compile(r"""[^\s,;"']+""")
_THOUSANDS = {
    ",": re.compile(r"[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]+)?"),
    ".": re.compile(r"[1-9][0-9]{0,2}(\.[0-9]{3})+"),
}
_QUOTED_COMMA = re.compile(r'"[-+]?([0-9]+,[0-9][^"\n]*)"')
_INDEX_NAME = re.compile(r"|index|level_0|unnamed: 0(\.[0-9]+)?")
# The names of two columns, one to a line, that hold real and imaginary parts.
_REAL_AND_IMAG = re.compile(r"(.*[^a-z])?re(al)?([^a-z].*)?\n(.*[^a-z])?im(ag|aginary)?([^a-z].*)?")


def read_right_hand_side(path: str, height: int, decimal: str | None = None) -> np.ndarray:
    """Returns a vector or columns of this height, or raises a ValueError of one line."""
    raw = read_bytes(path)
    b: Any = _from_npy(raw) if raw.startswith(b"\x93NUMPY") else _from_text(raw, height, decimal)
    if b.ndim not in (1, 2) or 0 in b.shape:
        raise ValueError(f"has shape {b.shape}; it must hold a vector, or one or more columns")
    if b.shape[0] != height and b.shape != (1, height):
        if b.ndim == 1 or 1 in b.shape:
            raise ValueError(f"has {max(b.shape)} values, but the matrix has {height} rows")
        advice = "; save each right-hand side as a column" if b.shape[1] == height else ""
        found = "{} rows of {} values".format(*b.shape)
        raise ValueError(f"has {found}, but the matrix has {height} rows{advice}")
    b = b if isinstance(b, np.ndarray) else b.toarray()
    with np.errstate(over="ignore"):  # An infinite entry is reported below.
        b = (b if len(b) == height else b.T).astype(complex if b.dtype.kind == "c" else float)
    if not np.isfinite(b).all():
        row = np.argwhere(~np.isfinite(b))[0, 0] + 1
        raise ValueError(f"has a value that is not finite, in row {row} counting from 1")
    return b


def _from_npy(raw: bytes) -> np.ndarray:
    try:
        array = np.load(stream := io.BytesIO(raw), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError, tokenize.TokenError) as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                "holds pickled objects, which could run code; save an array of floats"
            ) from None
        raise ValueError(f"is a damaged .npy file: {' '.join(str(error).split())}") from None
    if stream.read(6) == b"\x93NUMPY":
        raise ValueError("holds several arrays; save one, with a column for each right-hand side")
    if array.dtype.kind not in "biufc":
        raise ValueError(f"holds values of type {array.dtype}, not plain numbers")
    return array


def _from_text(raw: bytes, height: int, decimal: str | None) -> Any:
    text = as_utf8(raw)
    # Match a damaged banner too, or the sizes and indices below it would be read as a table.
    if re.search(rb"(?i)% ?matrix ?market\W+(matrix|vector)\W+(array|coord)", text[:4096]):
        return parse_matrix(text)
    if re.search(rb"[\x00-\x08]", text):
        raise ValueError(
            "is a binary file, such as a workbook, an archive or a pickle; save it as text, "
            ".npy or Matrix Market"
        )
    try:
        return _parse_table(text.decode(), height, decimal)
    except csv.Error as error:
        raise ValueError(f"has a quote that is not closed: {error}") from None


class _Line(NamedTuple):
    number: int
    text: str


def _parse_table(text: str, height: int, decimal: str | None) -> np.ndarray:
    """Returns the numbers without headings or an index. `height` is the expected row count."""
    if re.fullmatch(r"[-+.0-9eE\n]*", text) and len(words := text.split()) == height:
        with contextlib.suppress(ValueError):  # A fast path for one column of plain numbers.
            if np.isfinite(column := np.array(words, float)).all():
                return column[:, None]
    lines = _content_lines(text)
    start = next((i for i, line in enumerate(lines) if _is_data(line.text)), None)
    if start is None:
        raise ValueError("has no line that begins with a number")
    heading, lines = lines[start - 1].text if start else None, lines[start:]
    separator, cells = _split_rows(lines, decimal or _decimal_mark(lines, heading))
    names = [] if heading is None else _split(heading, separator)
    # R's write.table quotes the names of columns and rows, and gives the latter no heading.
    from_r = re.fullmatch(r'".*\n"[^"]*"[^"]+', f"{heading}\n{lines[0].text}")
    if from_r and len(names) == len(cells[0]) - 1:
        names = ["", *names]
    # A spreadsheet saves the empty columns beside its data.
    used = [j for j, column in enumerate(zip(*cells, strict=True)) if any(column)]
    named = {j for j, name in enumerate(names[: len(_split(lines[0].text, separator))]) if name}
    if named - set(used) and named != {0}:  # A title stands alone in the first cell.
        raise ValueError(f"has no values in the column {names[min(named - set(used))]!r}")
    cells = [[row[j] for j in used] for row in cells]
    names = [names[j] for j in used if j < len(names)]

    if indices := _index_columns(cells, names):
        cells, names = [row[indices:] for row in cells], names[indices:]
    elif _counts_up_from(cells[0], 0):  # By default pandas names its columns 0, 1, ...
        suspicion = f"if line {lines[0].number} is a heading from pandas"
        if len(cells) == height and len(re.findall(r'(?m)^(""|[,;]+)$', text)) == 1:
            raise ValueError(f"has a row of empty cells; {suspicion}, values are missing there")
        if len(cells) == height + 1 > 2:
            if len(used) == 1:
                raise ValueError(f"has one row too many; {suspicion}, remove it or give it a name")
            cells, lines = cells[1:], lines[1:]
    table = np.array(
        [
            [_parse_number(cell, line) for cell in row]
            for row, line in zip(cells, lines, strict=True)
        ]
    )
    if table.shape[1] == 2 and _REAL_AND_IMAG.fullmatch("\n".join(names)):
        return table[:, :1] + 1j * table[:, 1:]
    if start and len(table) == height - 1 > 1:
        raise ValueError(
            f"has {len(table)} rows below a heading ({heading!r}), but the matrix has {height}"
        )
    return table


def _content_lines(text: str) -> list[_Line]:
    """The lines that are not blank or comments, in lower case, with numbers spelled one way."""
    text = text.lower().replace("\u2212", "-").replace("+-", "-").replace("\ufeff", "")
    text = with_exponent_letters(text)
    text = _PAIR.sub(lambda pair: f"{pair[1]}{pair[2] or '+'}{pair[3]}j", text)
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if "i" in line or "j" in line:
            line = _SPACED_COMPLEX.sub(r"\1", line)
        if "#" in line:
            line = _TRAILING_COMMENT.sub("", line)
        first = _first_word(line)
        if first and (not _COMMENT.match(first) or _MISSING.fullmatch(first)):
            lines.append(_Line(number, line))
    return lines


def _first_word(line: str) -> str:
    word = _WORD.search(line)
    return word[0] if word else ""


def _is_data(line: str) -> bool:
    if re.fullmatch(r'("")?[,;\t]"?0"?([,;\t]"?[0-9]+"?)*', line):  # A heading from pandas.
        return False
    first = _first_word(line)
    return bool(re.match(r"[(\[]*[-+]?\.?\d(?!\d*[a-z]{2})", first) or _MISSING.fullmatch(first))


def _decimal_mark(lines: list[_Line], heading: str | None) -> str:
    """Infers whether decimals follow a "point" or a "comma". Raises if the text is ambiguous."""
    text = "\n".join(line.text for line in lines)
    quoted = _QUOTED_COMMA.findall(text)  # If there are any, an unquoted comma separates cells.
    if not quoted and ";" not in text and re.fullmatch(r"[^,\t]*(,[^ ,][^,]*)+", heading or ""):
        return "point"  # Commas separate the names, and so they separate the columns.
    # In locales that separate cells by semicolons, a point may group thousands.
    mark = "," if "," in text else "." if ";" in text else None
    marked = quoted or [word for word in re.findall(r"[0-9.,ed]+", text) if mark and mark in word]
    if mark and marked and all(map(_THOUSANDS[mark].fullmatch, marked)):
        raise _ambiguity_error(
            [line for line in lines if marked[0] in line.text], mark, "group thousands"
        )
    if mark != ",":
        return "point"
    if ";" not in text and not _fits_decimal_commas(lines):
        return "point"
    if re.search(r"(?<![0-9,])[0-9]{1,3} [0-9]{3},", text):
        raise _ambiguity_error(lines, " ", "group thousands")
    # No whole number is written with a leading zero, so that rules out a second column.
    pair = r"\s*[-+]?[0-9]+,(?!0[0-9])[^,;\s]+\s*"
    # A line without a comma may have lost a cell, unless the heading names a single column.
    if not re.fullmatch(r"[^\s,]+", heading or ""):
        pair += r'|\s*[^,;\s"]+\s*'
    if all(re.fullmatch(pair, line.text) for line in lines):
        raise _ambiguity_error(lines, ",", "be a decimal comma, or part two columns")
    return "comma"


def _fits_decimal_commas(lines: list[_Line]) -> bool:
    try:
        rows = _split_rows(lines, "comma")[1]
    except ValueError:
        return False
    return all(_NUMBER.fullmatch(cell) for row in rows for cell in row if cell)


def _ambiguity_error(lines: list[_Line], mark: str, suspicion: str) -> ValueError:
    line = next(line for line in lines if mark in line.text.strip())
    return ValueError(
        f"is ambiguous: {mark!r} in line {line.number} ({_excerpt(line.text.strip())}) may "
        f"{suspicion}; give --decimal comma or --decimal point, with no grouping of digits"
    )


def _split_rows(lines: list[_Line], decimal: str) -> tuple[str, list[list[str]]]:
    """The separator, and rows of equal length in which numbers have a decimal point."""
    separator = _separator([line.text for line in lines], decimal)
    rows = [_split(line.text, separator) for line in lines]
    for row, line in zip(rows, lines, strict=True):
        while row and not row[-1]:
            row.pop()
        if len(row) != len(rows[0]):
            raise ValueError(
                f"has {len(rows[0])} cells in line {lines[0].number}, but {len(row)} in line "
                f"{line.number} ({_excerpt(line.text.strip())})"
            )
        if decimal == "comma":
            if "." in line.text:
                raise ValueError(f"has decimal commas, but a point in line {line.number}")
            row[:] = [re.sub("(?<=[0-9]),(?=[0-9])", ".", cell) for cell in row]
    return separator, rows


def _separator(lines: list[str], decimal: str) -> str:
    """Infers the separator of cells. A space stands for any run of spaces and tabs."""
    text = "\n".join(lines)
    quoted = '",' in text or ',"' in text
    for mark in ";|," if decimal == "point" or quoted else ";|":
        if mark in text:
            return mark
    # If tabs separate cells and do not just align them, two in a row enclose an empty cell.
    tabs = {line.count("\t") for line in lines}
    return "\t" if len(tabs) == 1 and 0 not in tabs and not re.search(r"\S +\S", text) else " "


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":  # A no-break space groups digits, so it must not split a cell.
        cells = list(filter(None, line.strip().replace("\t", " ").split(" ")))
    elif '"' not in line:
        cells = line.split(separator)
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _index_columns(cells: list[list[str]], names: list[str]) -> int:
    """The number of index columns on the left. Each round trip through pandas adds one."""
    for j in range(len(cells[0]) - 1):
        column = [row[j] for row in cells]
        counts = _counts_up_from(column, 0) or _counts_up_from(column, 1)
        if any(names[j + 1 :]) and _INDEX_NAME.fullmatch(names[j]) and (names[j] or not j):
            if not counts:
                raise ValueError("has an index column that does not count 0, 1, ... or 1, 2, ...")
        elif counts and not j and len(column) > 1:
            raise ValueError(
                "is ambiguous: its first column counts the rows; if it is an index, remove it or "
                f"head it 'index', and if it is a right-hand side, write {column[0]} as "
                f"{column[0]}.0"
            )
        else:
            return j
    return len(cells[0]) - 1


def _counts_up_from(cells: list[str], first: int) -> bool:
    return all(cell == str(i) for i, cell in enumerate(cells, first))


def _parse_number(cell: str, line: _Line) -> complex:
    if _NUMBER.fullmatch(cell):
        python = cell.replace("d", "e").replace("i", "j")
        value = complex(python) if "j" in python else float(python)
        if cmath.isfinite(value):
            return value
    what = _excerpt(cell) if cell else "an empty cell"
    raise ValueError(f"has {what} in line {line.number}, which is not a finite number")


def _excerpt(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:37] + "...")
