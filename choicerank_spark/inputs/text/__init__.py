"""Find the table in a text file as people save it, and parse its rows.

Read `text_reader` first.
"""
