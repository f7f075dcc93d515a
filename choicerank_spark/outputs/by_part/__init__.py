"""Look into `edges_by`: pick one part for `show`, and follow edges across the parts for the report.

Read `part_queries` first.
"""
