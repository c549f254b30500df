"""The release, in a module of its own so that no layer need import the package's top."""

__version__ = "0.2.0"
