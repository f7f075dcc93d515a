"""What users can ask for. Each option is declared once, as a typed keyword and as a flag.

Read `declare` first. `settings`, `table_options`, `column_names` and `run_options` hold the
options, and `calls` gives them to functions.
"""
