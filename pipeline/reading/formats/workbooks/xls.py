"""Excel's old binary format. xlrd reads it, as calamine gives no number formats and 007 would become 7."""

import io
from typing import Any, BinaryIO

from pipeline.reading.formats.workbooks.cell_values import shown
from pipeline.reading.formats.workbooks.sheet import Merge, Sheet, UnusableWorkbookError

OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_xls(file: BinaryIO) -> list[Sheet]:
    """Read the visible sheets."""
    import xlrd

    try:
        book = xlrd.open_workbook(
            file_contents=file.read(), formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
    except xlrd.XLRDError as error:
        if "encrypted" in str(error) or "find workbook" in str(error):
            raise UnusableWorkbookError(
                "this Office file has a password, or is no workbook: save it as xlsx or CSV, without one"
            ) from None
        raise
    return [
        Sheet(
            sheet.name,
            [[_shown(book, cell) for cell in row] for row in sheet.get_rows()],
            [Merge(row, column, end - 1) for row, end, column, _ in sheet.merged_cells],
        )
        for sheet in book.sheets()
        if sheet.visibility == 0
    ]


def _shown(book: Any, cell: Any) -> str:
    import xlrd

    if isinstance(cell.value, str):
        return cell.value
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return shown(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_900_000:  # the year 9999 is the last
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return shown(moment if cell.value >= 1 else moment.time())
    number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
    return shown(cell.value, (number_format and number_format.format_str) or "General")
