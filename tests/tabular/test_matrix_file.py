import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dpblocks.base.errors import InputError
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.parameters.matrices import Scope
from dpblocks.tabular import table, text_table
from dpblocks.tabular.parameters import agent_file
from dpblocks.tabular.parameters.agent_file import read_agents
from dpblocks.tabular.parameters.matrix_file import read_matrix

MATRIX = [[0.5, -1234.25], [2.0, 30000.0]]


def matrix(text):
    return read_matrix(text.encode(), "m.csv").tolist()


def saved(array, **options):
    stream = io.BytesIO()
    np.save(stream, array, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "0.5,-1234.25\n2,30000",
        "0.5, -1234.25\r\n\r\n+2., 3e4\r\n",
        "0,5;-1234,25\n2;30000\n",
        "0,5;\u22121.234,25;;\n;;;\n2;30.000;;\n",
        "0,5\t-1\xa0234,25\n2\t30\u202f000\n",
        "0.5;-1'234.25\n2;30'000\n",
        '0.5,"-1,234.25"\n2,"30,000"\n',
        '"0,5" ,"-1234,25"\n"2","30000"\n',
        "sep=;\n0,5;-1234,25\n2;30000\n",
        "   5.0000000e-01  -1.2342500e+03\n   2.0000000e+00   3.0000000D+04\n",
        "   5.0e-01\t  -1.23425e+03\t\n   2.0e+00\t   3.0e+04\t\n",
        "0,5 -1234,25\n2 30000\n",
        "# made by; a script\n0.5 -1234.25\n% a remark\n2 30000\n",
        "Gains, as fitted; 2024\n\nleft,right\n0.5,-1234.25\n2,30000\nSource: a fit\n",
        ";;\n;0,5;-1234,25\n;2;30000\n",
        "state,left,right\nx1,0.5,-1234.25\nx2,2,30000\n",
        pd.DataFrame(MATRIX).to_csv(),
        pd.DataFrame(MATRIX, columns=["a", "b"]).to_csv(sep=";", decimal=","),
        pd.DataFrame(MATRIX, columns=["a", "b"], index=["p", "q"]).to_csv(sep="\t"),
    ],
)
def test_a_matrix_reads_the_same_however_it_was_saved(text):
    assert matrix(text) == MATRIX


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e300, 1e300)),
    st.sampled_from([" ", ",", ";", "\t", ", "]),
)
def test_what_numpy_writes_comes_back_exactly(array, separator):
    stream = io.BytesIO()
    np.savetxt(stream, array, delimiter=separator, header="a title")
    assert read_matrix(stream.getvalue(), "m").tolist() == array.tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("7", [[7]]),
        ("1,1\n0,1\n", [[1, 1], [0, 1]]),
        ("sep=,\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("1, 5\n2, 5\n", [[1, 5], [2, 5]]),
        ("sep=;\n1,5\n2,5\n", [[1.5], [2.5]]),
        ("1,05\n2,5\n", [[1.05], [2.5]]),
        ("1\n2,5\n", [[1], [2.5]]),
        ("gain\n1.234\n2.345\n", [[1.234], [2.345]]),
        ("1,234;2,345\n", [[1.234, 2.345]]),
        ("1.234e0;2\n", [[1.234, 2]]),
        ("0,1\n-0.5,0.3\n", [[0, 1], [-0.5, 0.3]]),
    ],
)
def test_close_calls(text, expected):
    assert matrix(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,5\n", r"m.csv:1: is ambiguous: a row such as 1,5 .*\n.*sep=,"),
        ("0,1\n0,1\n", "is ambiguous"),
        ("1.234,5\n2.000,25\n", "is ambiguous"),
        ("1,5 200,5\n", "commas or spaces"),
        ("1;2\n1.234;5\n", "m.csv:2: .* column '1' is ambiguous: as in 1.234"),
        ("1,234\t5\n", "is ambiguous: as in 1,234"),
        ("0,1,2\n1.5,2.5,3.5\n", "pandas"),
        ("state,1,2\nx,1.5,2.5\ny,1.5,2.5\n", "the numbers of the columns"),
        ("1.5;2\n3;4,5\n", "m.csv:2: .* decimal comma, but line 1 has a decimal point"),
        ("1,2,3\n4,5\n", r"m.csv:2: has 2 cell\(s\), but line 1 has 3"),
        ("1,2,3\n4,,6\n", "m.csv:2: has no number in column 2"),
        ("a,b,c\n1,2,\n3,4,\n", "column 3 has a name but no numbers"),
        ("x,2,3\n4,5,6\n", "m.csv:1: .* not a number"),
        ("about 1.5,2,3\n4,5,6\n", "m.csv:1: .* not a number"),
        ("x,y,3\n4,5,6\n", "m.csv:1: .* not a number"),
        ("1,2,3\nx,5,6\n", "m.csv:2: .* not a number"),
        ("#REF!,2,3\n4,5,6\n", "m.csv:1: .* not a number"),
        ("NaN\n1\n", "m.csv:1: has no number"),
        ("1\n2\noops\n", "m.csv:3: .* not a number"),
        ("1 2\n3 -inf\n", "m.csv:2: .* infinite"),
        ("1 1e999\n", "too large"),
        ("1 1_0\n", "not a number"),
        ("1 10\u00b2\n", "not a number"),
        ("a,1,2\nTotal,1,2\n", "m.csv:2: looks like a row of totals"),
        ("only words\n", "holds no numbers"),
        ("", "holds no numbers"),
    ],
)
def test_a_doubtful_matrix_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        matrix(text)


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "i2", "?"])
@pytest.mark.parametrize("shape", [(12,), (3, 4), (2, 3, 2)])
def test_numpy_files_keep_their_shape_and_order(shape, dtype):
    array = np.asfortranarray(np.arange(12).reshape(shape).astype(dtype))
    read = read_matrix(saved(array), "m.npy")
    assert read.dtype == np.float64
    assert np.array_equal(read, array)


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (saved(np.array([{}]), allow_pickle=True), "never loaded"),
        (saved(np.ones(2, complex)), "complex128"),
        (saved(np.ones((1, 1, 1, 1))), "one to three axes"),
        (saved(np.ones((0, 2))), "none of them empty"),
        (saved(np.array([[1, np.nan]])), r"entry at \[0, 1\]"),
        (saved(np.ones(9))[:-1], "cut short"),
        (saved(np.ones(9)).replace(b"(9,), }            ", b"(9999999999999,), }"), "cut short"),
        (saved(np.ones(9))[:30], "damaged"),
    ],
)
def test_a_bad_numpy_file_is_refused(raw, message):
    with pytest.raises(InputError, match=message):
        read_matrix(raw, "m.npy")


def roster(text, encoding="utf-8", **defaults):
    agents = read_agents(text.encode(encoding), "a.csv")
    return Agent(agents=agents, **{"C": 1, "W": 1, "V": 1, "rho": 1, **defaults}).roster(Scope())


def values(roster, key):
    return np.concatenate([group.at(key, 0).ravel() for group in roster.population.groups]).tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("name,A,V,count\nGenève Sud,0.5,1200,1\nBern,-0.25,,2\n", "utf-8"),
        (
            "Our agents\r\n\r\nCOUNT; a ;v;Name;\r\n1;0,5;1.200;Genève\xa0Sud;\r\n2;-0,25;NA;Bern;\r\n",
            "cp1252",
        ),
        ("\tA\tV\tname\tcount\n0\t0.5\t1200\tGenève Sud\t\n1\t-0.25\t\tBern\t2.0\n", "utf-16"),
        ('# A V count name\n0.5 1200 1 "Genève Sud"\n-0.25 nan 2 Bern\n', "utf-8"),
    ],
)
def test_an_agent_file_reads_the_same_however_it_was_saved(text, encoding):
    read = roster(text, encoding, V=7)
    assert values(read, "A") == [0.5, -0.25, -0.25]
    assert values(read, "V") == [1200, 7, 7]
    assert [read.name(agent) for agent in range(3)] == ["Genève Sud", "Bern 1", "Bern 2"]


def test_a_single_column_may_have_decimal_commas():
    assert values(roster("A\n0,5\n0,25\n"), "A") == [0.5, 0.25]


def test_many_rows_make_one_group_and_a_large_count_stays_a_number():
    rows = "".join(f"{index / 10_000},1\n" for index in range(5000))
    many, large = read_agents(f"A,count\n{rows}0.5,1000000\n".encode(), "a.csv")
    assert many["A"]["per_agent"].tolist() == [index / 10_000 for index in range(5000)]
    assert large == {"count": 1_000_000, "A": 0.5}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A,roh\n1,1\n", "a.csv:1: unknown column 'roh'\nDid you mean 'rho'"),
        ("A,W,w\n1,1,1\n", "has the column 'w' twice"),
        ("A,W\n1,1\n1,-2\n", "a.csv:3: W is a variance"),
        ("A,rho,count\n1,0,1\n1,1,1.5\n", "a.csv:2: rho must be positive.*\na.csv:3: count must be a whole"),
        ("A,count\n1,2e7\n1,1\n", "the limit is 20,000,000"),
        ("A,W\n1,1\n0,5,1\n", r"a.csv:3: has 3 cell\(s\)"),
        ("name,A\nx,1\nSouth side\n", r"a.csv:3: has 1 cell\(s\)"),
        ("name,A\nx,1\nTOTAL,1\n", "a.csv:3: looks like a row of totals"),
        ("A,W\n1,one\n", "a.csv:2: the cell in column 'W' is not a number"),
        ("0.5,1\n", "has no header"),
        ("A,W\n", "has no rows"),
    ],
)
def test_a_bad_agent_file_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        roster(text)


def test_names_in_another_code_page_are_not_garbled_silently():
    assert roster("name,A\nJäääär,1\n").name(0) == "Jäääär"
    with pytest.raises(InputError, match=r"a\.csv:2: .* code page"):
        roster("name,A\nПушкин,1\n", "cp1251")  # noqa: RUF001


@pytest.mark.parametrize("read", [read_matrix, read_agents])
@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_LINES", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(monkeypatch, read, limit):
    raw = b"A,C,W,V,rho\n" + b"1,1,1,1,1\n" * 5
    assert len(read(raw, "f"))
    monkeypatch.setattr(text_table if limit == "MAX_COLUMNS" else table, limit, 4)
    with pytest.raises(InputError, match="limit"):
        read(raw, "f")


def test_the_limit_on_groups(monkeypatch):
    monkeypatch.setattr(agent_file, "MAX_GROUPS", 3)
    with pytest.raises(InputError, match="limit of 3 groups"):
        read_agents(b"A,W\n" + b"1,1\n1,\n" * 2, "f")
