import io

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from mutations import fuzz
from scipy.io import savemat

from fastpix.files.tables.inputs import read_sigmas

TABLE = [[0.5, 1.25, 2.0], [1500.5, 0.001, 3.75]]
CLEAN = "0.5,1.25,2\n1500.5,1e-3,3.75\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, n=3, name="s.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sigmas(tmp_path / name, n).tolist()

    return read


def npy(array, **options):
    np.save(stream := io.BytesIO(), array, **options)
    return stream.getvalue()


def octave(**variables):
    """A file as Octave's `save` writes it, from each variable's type and lines."""
    parts = (f"# name: {name}\n# type: {text}\n\n\n" for name, text in variables.items())
    return "# Created by Octave 7.3.0, Mon Jan 01 10:00:00 2024 UTC <a@b>\n" + "".join(parts)


def mat(**variables):
    savemat(stream := io.BytesIO(), variables)
    return b"MATLAB 5.0 MAT-file".ljust(116) + stream.getvalue()[116:]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        *(("σ1,σ2,σ3\n" + CLEAN).encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Leitfähigkeit\n" + GERMAN).encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n,,\n", " \n\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", "   ", ", ", ";", ",\t", ",,", " | ")),
        *(GERMAN.replace(";", separator) for separator in ("\t", " ")),
        '"0,5","1,25","2"\n"1500,5","1E-03","3,75"',
        ",,,\n,0.5,1.25,2\n,1500.5,1.0D-03,+3.75\n",
        "sep=;\n" + GERMAN,
        "Run 3, exported 2024-01-02 10:00\n\npixel 0,pixel 1,pixel 2\n" + CLEAN,
        "Samples,2\na,b,c\nS/m,S/m,S/m\n" + CLEAN,
        "# name: May\n# type: prior samples\n" + CLEAN,
        "# 0,1,2\n" + CLEAN + "% done\n",
    ],
)
def test_saved_forms_give_the_clean_table(read, content):
    assert read(content) == TABLE


@pytest.mark.parametrize(
    "content", ["0.5 1.25 2", "0.5\n1.25\n2", "sigma\n0,5\n1,25\n2\n", "0,5;\n1,25;\n2;"]
)
def test_one_sigma_is_a_row_or_a_column(read, content):
    assert read(content) == TABLE[:1]


COMPLEX = np.array([[1 + 2j, 0.5, 3 - 0.01j], [2 + 1j, 1.5 - 2j, 4e3 + 1e-5j]])


def savetxt(array, **options):
    np.savetxt(stream := io.StringIO(), array, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "1+2j,0.5,3-0.01j\n2+1j,1.5-2j,4000+1e-5j",
        "a b c\n1+2i 0.5 3-1e-2i\n2+i 1.5-2i 4E+3+1E-05i",
        "(1+2j),(0.5+0j),(3+-0.01j)\n(2+1j),(1.5-2j),(4000+1e-05j)",
        "1.0 + 2.0im\t0.5 + 0.0im\t3.0 - 0.01im\n2.0 + 1.0im\t1.5 - 2.0im\t4000.0 + 1.0e-5im",
        "1+2i;0,5;3-0,01i\n2+i;1,5-2i;4000+0,00001i",
        savetxt(COMPLEX),
        savetxt(COMPLEX, delimiter=","),
        octave(
            z="complex matrix\n# rows: 2\n# columns: 3\n"
            " (1,2) (0.5,0) (3,-0.01)\n (2,1) (1.5,-2) (4000,1e-05)"
        ),
        npy(COMPLEX),
        mat(sigma=COMPLEX),
    ],
    ids=lambda _: "",
)
def test_complex_tables(read, content):
    assert read(content) == COMPLEX.tolist()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1+2i,-1+2i,3", "line 1 has '-1.2i'.*real part"),
        ("1 +2i 3", "line 1 has '.2i'.*real part"),
        ("1 + 2i 3 4", "line 1"),
        ("1+2k,1,1\n1,1,1", "line 1: '1.2k' is not a number"),
        ("1+1e999i,1,1", "line 1.*finite"),
        ("1,234+2i;2;3", "'1,234' may mean"),
        ("1,5+2.5i;2;3", "one decimal mark"),
    ],
)
def test_doubtful_complex_tables(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_small_models(read):
    assert read("0,5\n2\n", n=1) == [[0.5], [2]]
    assert read("3,5\n2,7\n", n=2) == [[3, 5], [2, 7]]
    with pytest.raises(ValueError, match="like an index"):
        read("0,5\n1,7\n", n=2)
    assert read("1,2,3") == [[1, 2, 3]]
    assert read("a,b,c\n1,2,3\n4,5,6") == read("1.0,2,3\n4,5,6") == [[1, 2, 3], [4, 5, 6]]
    assert read("1,234;2;3\n0,5;2;3") == [[1.234, 2, 3], [0.5, 2, 3]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row of numbers"),
        ("a,b,c\n", "no row of numbers"),
        ("0.5,1.5\n2.5,3.5\n4.5,5.5", "transposed"),
        ("0,1,2\n" + CLEAN, "line 1 is 0, 1, 2.*header=False"),
        ("Title\n1,2,3\n" + CLEAN, "line 2 is 1, 2, 3.*write 1.0"),
        ("0\n0.5\n1.25\n2", "line 1 is 0"),
        ("0,0.5,1.5,2\n1,0.5,1.5,2", "line 1 .*index=False"),
        (",a,b\n1,0.5,1.5\n2,0.5,1.5", "line 1 .*index=False"),
        ("s1,s10,s2\n" + CLEAN, "line 1 has 's2' after 's10'"),
        ("2;2;2\n1,234;2;3", "line 2: '1,234' may mean 1.234 or 1234"),
        ("1.234;987;3", "line 1: '1.234' may mean"),
        ("0,5;2;3\n1.234;2;3", "line 1 has '0,5' and line 2 has '1.234'"),
        ("1,5\n3,25\n2,5", "line 1: '1,5' may be one number or two"),
        (CLEAN + "1,2", "line 3 has 2 values"),
        ("4,2\n" + CLEAN, "line 1 has 2 values"),
        ("4\n2", "column of 2 values"),
        (CLEAN + "1,,2", "line 3 has an empty field"),
        (CLEAN + "1,-2,3", "line 3 has '-2'.*positive"),
        (CLEAN + "1,1e999,3", "line 3 has '1e999'.*finite"),
        (CLEAN + "1,1e200,3", "line 3 has '1e200'.*between"),
        (CLEAN + "1,1_0,3", "line 3: '1_0' is not a number"),
        (CLEAN + "Total,1,2", "line 3: 'Total'"),
        (b"Octave-1-L\0\5\0\0\0sigma", "Octave's own binary"),
        (b"PK\x03\x04", "workbook"),
        (b"\x7fELF\0" + b"\1" * 50, "not text"),
    ],
)
def test_doubtful_tables_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("separator", ",;\t |")
@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("wet,0.5,1.25,2\ndry,1.5,2,3", 1),
        ("name,a,b,c\ns1,0.5,1.25,2\ns2,1.5,2,3", 1),
        ("2024-01-02,0.5,1.25,2", 1),
        ("0.5,wet,1.25,2\n1.5,dry,2,3", 2),
        ("0.5,1.25,2,checked\n1.5,2,3", 4),
        ("0.5,1.25,2\n1.5,2,3,checked", 4),
    ],
)
def test_a_text_column_is_to_be_removed(read, content, column, separator):
    with pytest.raises(ValueError, match=f"in column {column}: remove that column") as caught:
        read(content.replace(",", separator))
    assert "#" not in str(caught.value)


def test_the_only_rows_are_never_to_be_commented_out(read):
    with pytest.raises(ValueError, match=r"line 2: '2kg' is not a number[^#]*$"):
        read("0.5,1.25,1kg\n0.5,1.25,2kg")


MATRIX = "matrix\n# rows: 2\n# columns: 3\n 0.5 1.25 2\n 1500.5 0.001 3.75"
RANGE = "double_range\n# base, limit, increment\n"
STRING = "string\n# elements: 1\n# length: 5\n1 2 3"


@pytest.mark.parametrize("name", ["s.txt", "s.mat"])
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (octave(sigma=MATRIX).replace("\n", "\r\n"), TABLE),
        (octave(truth=RANGE + "1 3 1", sigma="float " + MATRIX), TABLE),
        (octave(note=STRING, x="global " + MATRIX), TABLE),
        (octave(sigma=RANGE + "1 3 1"), [[1, 2, 3]]),
        (octave(sigma=RANGE + "3 0.5 -1"), [[3, 2, 1]]),
        (
            octave(sigma=RANGE + "0.10000000000000001 0.29999999999999999 0.10000000000000001"),
            [[0.1, 0.2, 0.3]],
        ),
        (
            octave(sigma="int32 matrix\n# ndims: 2\n 2 3\n  1\n  4\n  2\n  5\n  3\n  6"),
            [[1, 2, 3], [4, 5, 6]],
        ),
    ],
)
def test_octave_text(read, name, content, expected):
    assert read(content, name=name) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            octave(sigma="sparse matrix\n# nnz: 2\n# rows: 1\n# columns: 3\n1 1 1\n1 2 2"),
            "Octave sparse matrix",
        ),
        (octave(sigma="diagonal matrix\n# rows: 3\n# columns: 3\n1\n2\n3"), "Octave diagonal matrix"),
        (octave(sigma=STRING), "Octave string"),
        (octave(s="scalar struct\n# ndims: 2\n 1 1\n# length: 1", sigma=MATRIX), "Octave scalar struct"),
        (octave(a=MATRIX, b=MATRIX), "'a', 'b'"),
        (octave(sigma=MATRIX) * 2, "saved twice"),
        (octave(sigma=MATRIX)[:-4], "truncated"),
        (octave(sigma=MATRIX[:-5]), "truncated"),
        (octave(sigma=RANGE + "1 1e15 1"), "range that does not hold the model's 3"),
        (octave(sigma="matrix\n# ndims: 3\n 1 3 2" + "\n 1" * 6), r"shape \(1, 3, 2\)"),
        (octave(sigma=MATRIX.replace("0.001", "NA")), r"sigma\(2,2\) in .* is nan"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_other_octave_text_is_refused_by_name(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("header", ["", "a,b,c\n"])
@pytest.mark.parametrize(
    "row",
    [
        *("x,1,2", "1,x,y", "x,1,2,3", "x,1", "1.5x,2.5x,3.5x", "O.5,l.5,Z.5", "1;2;3", "1 2 3", ",2,3"),
        *(
            "NA,NA,NA",
            "nan,nan,nan",
            "#N/A,1,2",
            "#DIV/0!,#REF!,#NUM!",
            "###,1,2",
            "-,-,-",
            '"1,2,3',
            "1.2.3",
        ),
    ],
)
def test_a_spoiled_first_row_is_never_a_header(read, header, row):
    with pytest.raises(ValueError, match=r"line \d"):
        read(f"{header}{row}\n{CLEAN}")


@pytest.mark.parametrize("value", ["0.5x", "O.5", "about 0.5", "NaN", "#VALUE!"])
def test_a_spoiled_first_value_is_never_a_header(read, value):
    with pytest.raises(ValueError, match="line 1"):
        read(f"{value}\n2.5\n", n=1)


@settings(max_examples=150)
@given(
    st.tuples(st.integers(1, 5), st.integers(1, 5), st.integers(0, 99)),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    st.lists(st.booleans(), min_size=5, max_size=5),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_mixture_of_habits_is_read_exactly(tmp_path_factory, sizes, marks, habits, encoding):
    (k, n, seed), (separator, point), (title, header, quotes, trailing, blank) = sizes, marks, habits
    table = np.random.default_rng(seed).lognormal(0, 6, (k, n)).tolist()
    rows = [[f"s{i}" for i in range(n)]] * header + [[repr(x).replace(".", point) for x in r] for r in table]
    lines = [separator.join(f'"{x}"' if quotes else x for x in row) + separator * trailing for row in rows]
    path = tmp_path_factory.getbasetemp() / "habits.txt"
    path.write_bytes(("\r\n" * (1 + blank)).join(["Prior samples"] * title + lines).encode(encoding))
    assert read_sigmas(path, n).tolist() == table


@pytest.mark.parametrize("array", [np.array(TABLE), np.asfortranarray(TABLE, ">f4"), np.ones((2, 3), "u1")])
def test_npy_is_mapped_read_only(tmp_path, array):
    np.save(tmp_path / "s.npy", array)
    table = read_sigmas(tmp_path / "s.npy", 3)
    assert isinstance(table, np.memmap) and not table.flags.writeable
    assert table.tolist() == array.tolist()


def test_arrays_of_other_shapes(read):
    assert read(npy(TABLE[0]), name="s.npy") == read(npy(np.c_[TABLE[0]]), name="s.npy") == TABLE[:1]
    assert read(npy(np.empty((0, 3))), name="s.npy") == []
    assert read(mat(sigmas=TABLE, other=1.0), name="s.mat") == TABLE
    assert read(mat(x=np.c_[TABLE[0]], note="text"), name="s.mat") == TABLE[:1]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("s.npy", npy(np.array([None]), allow_pickle=True), "type object"),
        ("s.npy", npy(np.ones((3, 2))), "transposed"),
        ("s.npy", npy(np.ones((2, 2, 3))), r"shape \(2, 2, 3\)"),
        ("s.npy", npy(TABLE)[:-1], "truncated"),
        ("s.npy", npy(TABLE) * 2, "several arrays"),
        ("s.npy", npy(TABLE).replace(b"(2, 3), }" + b" " * 12, b"(2000000000000, 3), }"), "declares"),
        ("s.npy", CLEAN, "numpy.save"),
        ("s.mat", mat(a=TABLE, b=TABLE), "'a', 'b'"),
        ("s.mat", mat(sigma=TABLE, sigmas=TABLE), "exactly one"),
        ("s.mat", mat(sigma=[[1, 1, 1], [1, 1, -1]]), r"sigma\(2,3\) in .*s.mat is -1"),
        ("s.mat", mat(x=[[1], [1e200], [1]]), r"x\(2,1\) in .* between"),
        ("s.mat", mat(note="text"), "no numeric variable"),
        ("s.mat", mat(sigma=sp.csc_array(TABLE)), "full numeric"),
        ("s.mat", mat(sigma=1j * np.ones(3)), r"sigma\(1,1\) .* its real part"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arrays_name_the_cause(read, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, name=name)


@pytest.mark.parametrize("name", ["", "missing.csv"])
def test_no_file(tmp_path, name):
    with pytest.raises(OSError, match=tmp_path.name):
        read_sigmas(tmp_path / name, 3)


SEEDS = {
    "clean.csv": CLEAN.encode(),
    "german.csv": ('Title\n"a";"b";"c"\n' + GERMAN).encode(),
    "wide.txt": CLEAN.replace(",", "\t").encode("utf-16"),
    "column.txt": b"0,5\n1,25\n2\n",
    "octave.txt": octave(x=RANGE + "1 3 1", sigma=MATRIX).encode(),
    "complex.csv": b"(1+2j),0.5,3 - 1e-2im\n2+i,1.5-2i,4\n",
    "range.txt": octave(x=RANGE + "1 3 1").encode(),
    "s.npy": npy(TABLE),
    "s.mat": mat(sigma=TABLE, note="text"),
}


@pytest.mark.parametrize("name", SEEDS)
def test_mutants_are_refused_or_tables(tmp_path, name):
    for table in fuzz(lambda path: np.array(read_sigmas(path, 3)), tmp_path / name, 400, SEEDS[name]):
        assert table.ndim == 2 and table.shape[1] == 3
        assert name.startswith("s.") or ((table.real > 0) & np.isfinite(table)).all()
