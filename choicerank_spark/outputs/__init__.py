"""Results: their tables, summary and report, and writing them so that nothing is lost."""
