"""The version of the package."""

__version__ = "1.13.0"
