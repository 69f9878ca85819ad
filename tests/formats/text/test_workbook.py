import openpyxl
import pytest

from uqflow.core.errors import InputError
from uqflow.formats.text.table import read_table

ROWS = [["Round 3"], [], [None, "label", "value", "std"], [None, None, "L/min"]]
ROWS += [[None, 'a "x"', 1.234, "0,5"], [None, "b", 1 / 3, None]]


def save(path, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_sheet_with_the_table_is_read_to_the_last_digit(tmp_path):
    path = save(tmp_path / "t.xlsx", ["old"], notes=[["Measured in May"]], data=ROWS, old=ROWS)
    table = read_table(path, ("label", "value"))
    assert table.text("label") == ['a "x"', "b"] and "value [L/min]" in table.header
    assert table.numbers("value").tolist() == [1.234, 1 / 3] and table.numbers("std")[0] == 0.5
    assert "line 6" in str(table.error(1, ""))


def test_a_cell_formatted_as_a_percentage_stays_one(tmp_path):
    book = openpyxl.load_workbook(save(tmp_path / "t.xlsx", data=[["value", "std"], [2, 0.005]]))
    book.active["B2"].number_format = "0.0%"
    book.save(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx", ("value",)).text("std") == ["0.5%"]


def test_doubtful_workbooks_are_refused(tmp_path):
    path = tmp_path / "t.xlsx"
    with pytest.raises(InputError, match="'one', 'two' each hold a table"):
        read_table(save(path, one=ROWS, two=ROWS), ("value",))
    with pytest.raises(InputError, match="line 2: a formula has no stored value"):
        read_table(save(path, one=[["value", "std"], [2, "=A2/100"]]), ("value",)).numbers("std")
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize(
    ("stored", "number_format", "shown"),
    [
        *((0.005, form, "0.5%") for form in ("0.0%", "0.0%_)", "0.0%;[Red](0.0%)", '0.0%" rel."')),
        *((0.5, form, "0.5 %") for form in ('0.0"%"', "0.0\\%", '0.0" %"_)')),
        (0.5, '"±"0.0" L/min"', "0.5 L/min"),
        (0.5, "0.0_%", "0.5"),
        ("0.5", "0.0%", "0.5 (text in a cell formatted as %)"),
    ],
)
def test_a_unit_in_a_cells_format_is_read(tmp_path, stored, number_format, shown):
    book = openpyxl.Workbook()
    for row in (["label", "value", "std"], ["a", 200, stored]):
        book.active.append(row)
    book.active["C2"].number_format = number_format
    book.save(tmp_path / "t.xlsx")
    assert read_table(tmp_path / "t.xlsx", ["value"]).text("std") == [shown]
