"""A comparison as one HTML page, which needs no other file and runs no script."""

from .page import Setting, write_report

__all__ = ["Setting", "write_report"]
