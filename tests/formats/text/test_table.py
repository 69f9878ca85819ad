import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.formats.importers.writers import SAVED_AS
from uqflow.core.errors import InputError
from uqflow.formats.text.config import read_config
from uqflow.formats.text.decoding import read_text
from uqflow.formats.text.table import read_table, read_table_parts


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@given(
    values=arrays(float, st.tuples(st.integers(1, 6), st.just(3)), elements=st.floats(-1e9, 1e9)),
    delimiter=st.sampled_from([",", ", ", "\t", " ", "   ", ";", "|"]),
    digits=st.sampled_from(["%r", "%.17e"]),
    way=st.sampled_from(sorted(SAVED_AS)),
)
def test_any_table_comes_back(tmp_path_factory, values, delimiter, digits, way):
    rows = [["a", "b", "c"], *([digits % value for value in row] for row in values.tolist())]
    path = tmp_path_factory.mktemp("table") / "t.txt"
    path.write_bytes(SAVED_AS[way]("".join(delimiter.join(row) + "\n" for row in rows)))
    assert np.array_equal(read_table(path).matrix("abc"), values)


@pytest.mark.parametrize("way", SAVED_AS)
def test_text_and_number_columns(saved, way):
    path = saved(SAVED_AS[way]('label,value,std\n"Lab Ü, Bern",1.5,0.25\n#2,-2e-3,\n'))
    table = read_table(path, ("label", "value", "std"))
    assert [label.upper() for label in table.text("label")] == ["LAB Ü, BERN", "#2"]
    assert table.numbers("value").tolist() == [1.5, -0.002]
    assert np.array_equal(table.numbers("std"), [0.25, np.nan], equal_nan=True)
    assert "unit" not in table


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "line 1: the file is empty"),
        ("a\tb\n1,234\t5\n987\t6\n", "line 2: in '1,234' the ',' may be a decimal mark"),
        ("a;b\n1.234;0,5\n987;6\n", "line 2: in '1.234' the '.' may be"),
        ("a;b\n1.234;2\n1.234,5;6.5\n", "line 2: in '1.234' the '.' may be"),
        ("a [m],b\nmm,s\n1,2\n3,4\n", "line 2: the column 'a .m.' has the unit 'mm' below"),
        ("a,b,c\n1,5,2,5,3,5\n4,5,5,5,6,5\n", "line 2: 6 values stand where 3 belong; if commas"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4: 2 values stand where 3 belong"),
        ("a,b,c\n1,(2),3\n4,5,6\n7,8,9\n", "line 2: the brackets of"),
        ("a,b,c\n1,x,3\n4,5,6\n7,8,9\n", "line 2: 'x' is not a number"),
        ("a,b,c\n1,2,3\n#DIV/0!,5,6\n7,8,9\n", "line 3: '#DIV/0!' is not a number"),
        ("a b\n" + "1.0000 2.5000\n" * 30 + "1.0000 2.5", "line 32: the last number is cut off"),
        ("a,b\n1,2\n3,\0\0\0", "line 3: this is binary data"),
    ],
)
def test_doubt_is_refused_with_its_line(saved, text, words):
    with pytest.raises(InputError, match=f"table.csv, {words}"):
        read_table(saved(text)).matrix("ab")


def test_a_row_of_totals_is_no_entry(saved):
    table = read_table(saved("label,value\nA,1\nB,2\nTotal,3\n"), ("label", "value"))
    assert table.text("label") == ["A", "B"] and "line 4: this row sums up" in table.warnings[0]
    with pytest.raises(InputError, match="line 4: the last row seems to sum up"):
        read_table(saved("label,value\nA,1\nB,2\nTotal,7\n"), ("label", "value"))


def test_size_limit_is_checked_before_reading(saved):
    path = saved("x")
    with path.open("r+b") as file:
        file.truncate(2**31)
    with pytest.raises(InputError, match="above the limit of 1024 MiB"):
        read_text(path)


@pytest.mark.parametrize("way", SAVED_AS)
def test_config_however_saved(saved, way):
    text = "alpha = 0.25\nquiet = true\nat = [0.5,1.5]\n[type_b.venc]\nhalf-width = 2.5e-2\n"
    assert read_config(saved(SAVED_AS[way](text), "c.toml")) == {
        "alpha": 0.25,
        "quiet": True,
        "at": [0.5, 1.5],
        "type_b": {"venc": {"half_width": 0.025}},
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("seed = 1\nsamples = 2,000\n", "line 2: the comma in '2,000' may be"),
        ("encodings = 0,5\n", "line 1: '0,5' may be one number with a decimal comma or a list"),
        ("alpha 0.5\nseed = 1\n", "line 1: 'alpha 0.5' is not valid TOML"),
        ("Alpha: 0.5\nseed = 1\n", "line 1: 'Alpha: 0.5' is not valid TOML"),
        ("seed = 1\nvenc = 120 cm/s\n", "line 2: .* units in quotes"),
    ],
)
def test_config_doubt_is_refused(saved, text, words):
    with pytest.raises(InputError, match=words):
        read_config(saved(text, "c.toml"))


@pytest.mark.parametrize(
    "text",
    [
        "a;b\n1.234,5;1\n2.000;2\n",
        'a,b\n"1,234.5",1\n"2,000",2\n',
        "a;b\n1\u00a0234,5;1\n2 000;2\n",
        "a,b\n１２３４.５,1\n2000,2\n",
        "```csv\na,b\n1234.5,1\n2000,2\n```\n",
        "| a | b |\n|---|--:|\n| 1234.5 | 1 |\n| 2000 | 2 |\n",
    ],
)
def test_forms_with_one_meaning_are_read(saved, text):
    assert read_table(saved(text)).matrix("ab").tolist() == [[1234.5, 1], [2000, 2]]


@pytest.mark.parametrize("required", [(), ("t",)])
@pytest.mark.parametrize(
    "top", ["t,p,n\ns,mbar,\n", "t [s],p,n\n[s],[mbar],-\n", "Run t 7\nt,p [mbar],n\n(s),,\n"]
)
def test_a_row_of_units_joins_the_header(saved, top, required):
    table = read_table(saved(f"{top}0,1,2\n3,4,5\n"), required)
    assert (table.header, len(table)) == (["t [s]", "p [mbar]", "n"], 2)


def test_a_row_without_its_number_is_no_row_of_units(saved):
    table = read_table(saved("label,value\nA,pending\nB,2\n"), ("label", "value"))
    assert table.text("label") == ["A", "B"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("x [m] Vector type [-] y [m]\n1 2 3\n", ["x [m]", "Vector type [-]", "y [m]"]),
        ("x,Covar (U,V)[(m/s)2],y\n1.5,2,3\n", ["x", "Covar (U, V)[(m/s)2]", "y"]),
    ],
)
def test_a_name_may_hold_the_delimiter(saved, text, names):
    assert read_table(saved(text)).header == names


def test_a_long_table_comes_in_parts_that_know_their_lines(saved, monkeypatch):
    monkeypatch.setattr("uqflow.formats.text.decoding._BLOCK_CHARACTERS", 40)
    rows = [f"{n};{n},5\n" for n in range(60)]
    rows[30:30] = ["\n", "# pause\n"]
    parts = list(read_table_parts(saved("Title\na;b\n" + "".join(rows)), ("a", "b")))
    assert len(parts) > 5 and "line 64" in str(parts[-1].error(-1, ""))
    assert np.array_equal(np.concatenate([p.numbers("b") for p in parts]), np.arange(60) + 0.5)
