"""Open files, archives and workbooks, and choose among their members and sheets.

Read `selection` first.
"""
