"""Reading and checking users' data, for every engine and command."""
