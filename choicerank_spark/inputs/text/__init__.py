"""Files as people save them: the driver finds each one's table, and a CSV parser reads its rows."""
