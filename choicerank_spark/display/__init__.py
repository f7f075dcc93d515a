"""A result as people see it: look-ups, sentences, spreadsheets and reports.

Read `lookup` first. It gets its rows through `queries`, and `formatting` sets them as text or HTML.
"""
