"""The command line."""

from femspde.cli._main import main

__all__ = ["main"]
