"""Text files as people save them: the driver studies each file's start, and Spark reads it all."""
