from datetime import date, datetime

import openpyxl
import pytest

from epidrift.data import grid
from epidrift.errors import EpidriftError

TABLE = [
    ["Fecha", "Casos", "Tasa"],
    [date(2020, 3, 1), 5, 1.234],
    [datetime(2020, 3, 2, 18), "6", 2],
]


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(path := tmp_path / "cases.xlsx")
        return path

    return save


def test_values_are_read_as_stored(read, workbook):
    frame = read(workbook(Data=[["Informe"], [], *TABLE]), decimal=",")
    assert list(frame.index) == [datetime(2020, 3, 1), datetime(2020, 3, 2)]
    assert frame.to_dict("list") == {"casos": [5, 6], "tasa": [1.234, 2]}


def test_dates_as_headers(read, workbook):
    path = workbook(Data=[["area", date(2020, 3, 1), date(2020, 3, 2)], ["A", 1, 2], ["B", 3, 4]])
    assert list(read(path, where={"area": "b"})["count"]) == [3, 4]


def test_a_cover_sheet_is_passed_over(read, workbook):
    frame = read(workbook(Cover=[["Read me"]], Data=TABLE))
    assert list(frame["casos"]) == [5, 6]
    assert "'Cover'" in frame.attrs["notes"][0]


def test_several_tables_need_a_choice(read, workbook):
    path = workbook(Lima=TABLE, Cusco=[*TABLE, [date(2020, 3, 3), 7, 1]])
    with pytest.raises(EpidriftError, match="sheet='Lima'"):
        read(path)
    with pytest.raises(EpidriftError, match="Did you mean 'Cusco'"):
        read(path, sheet="Cuzco")
    assert list(read(path, sheet="cusco")["casos"]) == [5, 6, 7]


def test_errors_give_the_row_of_the_sheet(read, workbook):
    with pytest.raises(EpidriftError, match="'many' in row 6 of 'Casos'"):
        read(workbook(Data=[[], [], *TABLE, [date(2020, 3, 3), "many", 1]]))


def test_the_limit_applies_to_the_unpacked_size(read, workbook, monkeypatch):
    path = workbook(Data=TABLE)
    monkeypatch.setattr(grid, "BYTE_LIMIT", path.stat().st_size)
    with pytest.raises(EpidriftError, match="Unpacked, the workbook holds"):
        read(path)
