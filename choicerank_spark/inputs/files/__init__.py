"""Turn a file into lines of UTF-8, whatever its archive, compression, encoding or workbook format.

Read `archives` first.
"""
