"""Two plain schemas, and files to read with them."""

import io
import zipfile

from choicerank_spark.inputs.sources.schema import Field, Schema

VERTICES = Schema(
    "vertices", (Field("id"), Field("traffic", numeric=True)), roles_by_width={2: ("id", "traffic")}
)
EDGES = Schema("edges", (Field("src"), Field("dst")), roles_by_width={2: ("src", "dst")})


def archive(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in members.items():
            packed.writestr(name, content)
    return buffer.getvalue()


def zipped(text):
    return archive({"a.csv": text, "__MACOSX/._a.csv": b"\0\5\26"})


def saved(folder, **texts):
    """Write each text as `<name>.csv`, and return the paths by name."""
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    return {name: folder / f"{name}.csv" for name in texts}


def workbook(path, sheets):
    """Write sheets of rows in the format that the path's suffix names."""
    import pandas as pd
    import xlwt

    if path.suffix == ".xls":
        book = xlwt.Workbook()
        for name, rows in sheets.items():
            sheet = book.add_sheet(name)
            for r, row in enumerate(rows):
                for c, cell in enumerate(row):
                    sheet.write(r, c, cell)
        book.save(str(path))
        return path
    if path.suffix == ".ods":
        return _ods(path, sheets)
    with pd.ExcelWriter(path) as writer:
        for name, rows in sheets.items():
            frame = pd.DataFrame(rows, dtype=object)
            frame.to_excel(writer, sheet_name=name, header=False, index=False)
    return path


def _ods(path, sheets):
    """Not by pandas, whose version 1 gives text cells a numeric attribute."""
    from odf import opendocument, table, text

    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        book.spreadsheet.addElement(sheet := table.Table(name=name))
        for values in rows:
            sheet.addElement(row := table.TableRow())
            for value in values:
                number = {} if isinstance(value, str) else {"value": value}
                cell = table.TableCell(valuetype="float" if number else "string", **number)
                cell.addElement(text.P(text=str(value)))
                row.addElement(cell)
    book.save(str(path))
    return path
