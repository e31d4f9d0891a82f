import gzip
import math
import warnings

import numpy as np
import pandas as pd
import pytest

from tgedmd_jax.io._tables import scanner
from tgedmd_jax.io._tables.dialect import MAX_COLUMNS
from tgedmd_jax.io._tables.encoding import MAX_LINE_LENGTH
from tgedmd_jax.io._tables.read import read_table

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ("time", "phi", "d")
VALUES = np.column_stack([np.arange(8.0), np.random.default_rng(0).normal(size=(8, 2)).round(4)])
FIELDS = "#! FIELDS time phi d\n#! SET min_phi -pi\n#! SET max_phi pi\n"
XVG = '# gmx\n@ title "A"\n@    xaxis  label "time"\n@ s0 legend "phi"\n@ s1 legend "d"\n'


def rows(values=VALUES, separator=" ", form=".4f"):
    return "".join(separator.join(format(v, form) for v in row) + "\n" for row in values)


COLVAR = FIELDS + rows()
CSV = "time,phi,d\n" + rows(separator=",")


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "my run.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return read


SAME = {
    "colvar": COLVAR,
    "xvg": XVG + rows() + "&\n",
    "csv": CSV,
    "tsv": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", "   "),
    "savetxt": "# made by hand\n# time phi d\n" + rows(form=".18e"),
    "gzip": gzip.compress(COLVAR.encode()),
    "gzip of utf-16": gzip.compress(CSV.encode("utf-16")),
    "crlf": COLVAR.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": COLVAR.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "latin-1 comment": ("# in Å\n" + CSV).encode("latin-1"),
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CSV.replace(",", " ").replace(".", ","),
    "fortran": FIELDS + rows(form=".6E").replace("E", "D"),
    "typeset minus": CSV.replace("-", "−"),
    "title": "Run 3 of 5, at 300 K\n\n" + CSV,
    "title above colvar": "My third run\n" + COLVAR,
    "title above xvg": "My third run\n" + XVG + rows(),
    "title that looks like a row": "300 K run\n" + CSV.replace(",", " "),
    "padded title": "Results,,\n,,\n" + CSV + ",,\n",
    "units": CSV.replace("d\n", "d\n(ps),(rad),(nm)\n"),
    "sep line": "sep=;\n" + CSV.replace(",", ";"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CSV.splitlines()),
    "padding": CSV.replace(",", " , "),
    "trailing separator": CSV.replace("\n", ",\n"),
    "remarks between rows": FIELDS + rows(VALUES[:3]) + "\n# note\n" + rows(VALUES[3:]),
    "comments after rows": FIELDS + rows().replace("\n", " # note\n"),
    "no final line end": CSV[:-1],
    "no final line end in colvar": COLVAR[:-1],
    "cut header": COLVAR + FIELDS[:-2],
    "zero padding": COLVAR + "\0" * 100,
    "restart": FIELDS + rows(VALUES[:3]) + FIELDS + rows(VALUES[3:]),
    "restart in xvg": XVG + rows(VALUES[:3]) + XVG + rows(VALUES[3:]),
    "reordered": FIELDS + rows(VALUES[:3]) + "#! FIELDS d phi time\n" + rows(VALUES[3:, ::-1]),
    "reordered csv": "time,phi,d\n"
    + rows(VALUES[:3], ",")
    + "d,phi,time\n"
    + rows(VALUES[3:, ::-1], ","),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_spelling_gives_the_same_table(read, content):
    table = read(content)
    assert table.names == NAMES
    np.testing.assert_allclose(table.select(), VALUES, rtol=1e-15)


def test_blocks_join_up(read, monkeypatch):
    monkeypatch.setattr(scanner, "_BLOCK_CHARACTERS", 30)
    table = read(COLVAR)
    np.testing.assert_array_equal(table.values, VALUES)
    np.testing.assert_array_equal(table.lines, np.arange(4, 12))


def test_tables_without_names(read):
    assert read(rows()).names == ("0", "1", "2")
    assert read("1.5\n2.5\n").values.tolist() == [[1.5], [2.5]]
    assert read("x\n1,5\n2,5\n").values.tolist() == [[1.5], [2.5]]
    assert read("1.0-100 2\n1.0D+00 3\n").values.tolist() == [[1e-100, 2], [1, 3]]
    with pytest.warns(UserWarning, match="taken for column names"):
        table = read(pd.DataFrame(VALUES).to_csv(index=False))
    np.testing.assert_array_equal(table.values, VALUES)


def test_periods(read):
    assert read(COLVAR).periods == {"phi": 2 * math.pi}
    table = read(COLVAR.replace("-pi", "0").replace(" pi", " 2*pi"))
    assert table.periods == {"phi": 2 * math.pi}


@pytest.mark.parametrize("whole", [COLVAR, CSV, XVG + rows()], ids=["colvar", "csv", "xvg"])
def test_a_last_line_cut_anywhere_is_dropped(read, whole):
    for lost in range(2, len(whole.splitlines()[-1]) + 1):
        with pytest.warns(UserWarning, match="cut off"):
            np.testing.assert_array_equal(read(whole[:-lost]).values, VALUES[:-1])


@pytest.mark.parametrize(("header", "separator"), [(FIELDS, " "), ("time,phi,d\n", ",")])
@pytest.mark.parametrize("seam", ["", "\n"])
def test_a_restart_after_a_cut_row(read, header, separator, seam):
    first = header + rows(VALUES[:4], separator)[:-10] + seam
    with pytest.warns(UserWarning, match="cut off"):
        table = read(first + header + rows(VALUES[3:], separator))
    np.testing.assert_array_equal(table.values, VALUES)


def test_a_cut_gzip_stream_keeps_its_whole_rows(read):
    values = np.random.default_rng(1).normal(size=(5000, 2)).round(4)
    with pytest.warns(UserWarning, match="cut off"):
        table = read(gzip.compress(rows(values).encode())[:-500])
    assert len(table.values) > 4000
    np.testing.assert_array_equal(table.values, values[: len(table.values)])


def test_the_later_copy_of_a_span_of_time_is_kept(read):
    abandoned = VALUES[3:6] + np.array([[0, 1, 1]])
    with pytest.warns(UserWarning, match="line 13: a restart goes back to time 3.* 3 earlier"):
        table = read(FIELDS + rows(VALUES[:3]) + rows(abandoned) + FIELDS + rows(VALUES[3:]))
    np.testing.assert_array_equal(table.values, VALUES)
    with pytest.warns(UserWarning, match="line 12: time goes backwards"):
        assert len(read(COLVAR + rows(VALUES + np.array([[0, 1, 1]]))).values) == 16


def test_only_selected_cells_must_be_numbers(read):
    table = read("label,x,y,z\nstate A,1,nan,3\nstate B,4,5,oops\n")
    assert table.select(["x", 1, "1"]).tolist() == [[1, 1, 1], [4, 4, 4]]
    assert table.select(["y"], skip=1).tolist() == [[5]]
    with pytest.raises(ValueError, match=r"my run.dat, line 2, column 2 \('y'\)"):
        table.select(["y"])
    with pytest.raises(ValueError, match=r"line 3, column 3 \('z'\): 'oops'"):
        table.select(["z"])


def test_a_first_row_with_an_empty_cell_is_no_title(read):
    assert read("label,x,note\nA,1,\nB,2,so\nC,3,so\n").select(["x"]).tolist() == [[1], [2], [3]]


def test_a_column_that_a_restart_added_is_missing_before_it(read):
    table = read(COLVAR + "#! FIELDS time e d phi\n8 1 2 3\n")
    assert table.select(["phi"])[-1] == 3
    with pytest.raises(ValueError, match="line 4, column 3"):
        table.select(["e"])


@pytest.mark.parametrize(
    ("column", "message"),
    [("psi", "Did you mean 'phi'"), (3, "from 0 to 2"), ("zzz", "'time', 'phi', 'd'")],
)
def test_unknown_columns(read, column, message):
    with pytest.raises(ValueError, match=message):
        read(COLVAR).select([column])


REFUSED = {
    "empty": ("", "no rows"),
    "only a header": (FIELDS, "no complete row"),
    "prose": ("no numbers\nat all\n", "no rows"),
    "short row": (FIELDS + "0 1 2\n1 2\n2 3 4\n", "line 5, column 2"),
    "long row": (FIELDS + "0 1 2\n1 2 3 4\n2 3 4\n", "line 5, column 3"),
    "long first row": (FIELDS + "0 1 2 3\n1 2 3\n", "line 4"),
    "bad first row": ("1 x 3\n4 5 6\n7 8 9\n", "line 1, column 1"),
    "bad row below the header": ("a b\nx 2\n1 2\n3 4\n", r"line 2, column 0 \('a'\)"),
    "overflow": (FIELDS + "0 ***** 2\n1 2 3\n", r"line 4, column 1 \('phi'\): '\*+'"),
    "infinity": (FIELDS + "0 1 2\n1 inf 3\n", "line 5, column 1.*infinity"),
    "spreadsheet error": ("a,b\n1,2\n#N/A,3\n4,5\n", "line 3, column 0"),
    "booleans": ("a,b\n1,True\n2,False\n", "'True'"),
    "mixed marks": ("a;b\n1,5;2,5\n1.234;3,5\n", "line 3, column 0.*one decimal mark"),
    "thousands": ("a\tb\n1,234\t2\n5,678\t3\n", "line 2, column 0.*thousands"),
    "spaced thousands": ("a;b\n1,5;2 000,5\n2,5;3 000,5\n", r"line 2, column 1 \('b'\)"),
    "two sets": (XVG + rows() + "&\n" + rows(), "line 14.*second data set"),
    "bad bound": (COLVAR.replace("-pi", "low"), "line 2.*'low'"),
    "binary": (b"\1\2\0\0\0\7\n" * 9, "binary"),
    "damaged gzip": (b"\x1f\x8b" + b"x" * 50, "damaged"),
    "long line": (gzip.compress(b"1" * (MAX_LINE_LENGTH + 1), 1), "line 1: longer than"),
    "gzip bomb": (gzip.compress((b"#" * 9999 + b"\n") * 2000), "unpacks to over"),
    "many columns": (gzip.compress(b"1," * (MAX_COLUMNS + 1), 1), "beyond the limit"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_say_where(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content).select()


def test_a_missing_file(tmp_path):
    with pytest.raises(ValueError, match="absent cannot be read"):
        read_table(tmp_path / "absent")


def test_a_file_written_by_plumed(shared):
    path = shared / "muller-opes" / "COLVAR"
    with warnings.catch_warnings(action="error"):
        selected = read_table(path).select(["p.x", "p.y", "opes.bias"], skip=1000, stride=3)
    np.testing.assert_array_equal(selected, np.loadtxt(path)[1000::3, [1, 2, 7]])
