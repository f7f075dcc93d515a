"""A result as people see it: look-ups, sentences, spreadsheets and reports. Needs no Spark."""
