"""Workbooks: their sheets, their stored values and their merged cells."""

import zipfile
from datetime import date, datetime

import openpyxl
import pytest
import xlwt
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from epidrift.data.files import grid
from epidrift.data.files.workbook import sheets_left_out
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


def test_a_cover_sheet_is_passed_over(read_with_notes, workbook):
    frame, notes = read_with_notes(workbook(Cover=[["Read me"]], Data=TABLE))
    assert list(frame["casos"]) == [5, 6]
    assert notes == [sheets_left_out(["Cover"])]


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


def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_laid_out(read, workbook):
    book = openpyxl.load_workbook(path := workbook(Data=TABLE))
    book["Data"]["XFD1000000"] = "stray"
    book.save(path)
    with pytest.raises(EpidriftError, match="1,000,000 rows of 16,384 columns"):
        read(path)


def test_xls(read, tmp_path):
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("Data"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for row, values in enumerate(TABLE):
        for column, value in enumerate(values):
            sheet.write(row, column, value, *[dated] * isinstance(value, date))
    book.save(path := tmp_path / "cases.xls")
    frame = read(path)
    assert list(frame.index) == [datetime(2020, 3, 1), datetime(2020, 3, 2)]
    assert frame.to_dict("list") == {"casos": [5, 6], "tasa": [1.234, 2]}


def test_ods_inside_a_zip(read, tmp_path):
    def row(*cells):
        typed = (
            f"<table:table-cell office:value-type={each}></table:table-cell>" for each in cells
        )
        return f"<table:table-row>{''.join(typed)}</table:table-row>"

    rows = row('"string" office:string-value="date"', '"string" office:string-value="n"')
    rows += row('"date" office:date-value="2020-03-01"', '"float" office:value="1.234"')
    with zipfile.ZipFile(inner := tmp_path / "cases.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="Data">{rows}</table:table>')
    with zipfile.ZipFile(path := tmp_path / "cases.zip", "w") as archive:
        archive.write(inner, inner.name)
    assert read(path)["n"].to_dict() == {datetime(2020, 3, 1): 1.234}


def test_merged_dates_and_labels_hold_for_each_row_but_counts_do_not(read, workbook):
    rows = [["date", "area", "n"], [date(2020, 3, 1), "A", 60], [None, "B", 30], [None, None, None]]
    book = openpyxl.load_workbook(path := workbook(Data=rows))
    for cells in ("A2:A4", "B3:B4", "C3:C4"):
        book["Data"].merge_cells(cells)
    book.save(path)
    assert list(read(path, add_up=True, skip_blanks=True)["n"]) == [90]


@pytest.mark.parametrize(("from_1904", "serial"), [(False, 43831), (True, 42369)])
def test_serial_numbers_count_from_the_workbooks_own_day(read, tmp_path, from_1904, serial):
    xlsx, xls = openpyxl.Workbook(), xlwt.Workbook()
    xlsx.epoch, xls.dates_1904 = CALENDAR_MAC_1904 if from_1904 else xlsx.epoch, from_1904
    sheet = xls.add_sheet("Data")
    for row, values in enumerate([["date", "n"], [serial, 5]]):
        xlsx.active.append(values)
        for column, value in enumerate(values):
            sheet.write(row, column, value)
    for book, name in [(xlsx, "cases.xlsx"), (xls, "cases.xls")]:
        book.save(tmp_path / name)
        assert read(tmp_path / name)["n"].to_dict() == {datetime(2020, 1, 1): 5}
