"""The release number, where every layer can import it."""

__version__ = "0.6.0"
