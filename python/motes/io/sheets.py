"""A script that turns an xls or ods workbook on standard input into pickled sheets.

It runs in a process of its own, with the bytes of memory that its argument allows. The library
sets aside whatever room a damaged file asks for, and ends the process if there is none.
"""

import io
import pickle
import sys
from contextlib import suppress


def main() -> None:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv[1]), int(sys.argv[1])))
    book = CalamineWorkbook.from_filelike(io.BytesIO(sys.stdin.buffer.read()))
    sheets = {
        sheet.name: (
            sheet.visible == SheetVisibleEnum.Visible,
            [
                # These formats store a year or a label's number as a float.
                [int(v) if isinstance(v, float) and v.is_integer() else v for v in row]
                for row in book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            ],
        )
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    }
    pickle.dump(sheets, sys.stdout.buffer)


if __name__ == "__main__":
    main()
