"""A forecast and a comparison as one HTML page, which needs no other file and runs no script."""

from .outlook import Outlook, Setting
from .page import MOST_SERIES, write_page, write_report

__all__ = ["MOST_SERIES", "Outlook", "Setting", "write_page", "write_report"]
