"""Many series at once, in this process or on an executor."""

from .many import run_many

__all__ = ["run_many"]
