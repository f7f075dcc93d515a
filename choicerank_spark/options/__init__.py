"""What users can ask for. Each option is declared once, as a typed keyword and a flag."""
