"""The release's number, where the package, its command line and the build can all read it."""

__version__ = "0.1.0"
