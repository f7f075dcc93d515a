"""Find the table in a text file as people save it, and parse its rows.

Read `text_reader` first. `grid` splits a file into cells, `header` finds where the table begins,
and `table_rows` where it ends.
"""
