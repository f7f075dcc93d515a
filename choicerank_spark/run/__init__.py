"""What commands share: the session and the output, and a fit that survives faults."""
