"""Surveillance files in, tidy frames out."""

from epidrift.data.cases import read_cases

__all__ = ["read_cases"]
