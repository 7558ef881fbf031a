"""Models: three laws, traced once, that every filter and the simulator read."""

from .batch import BatchModel
from .linear import LinearModel
from .model import Model
from .step import Step

__all__ = ["BatchModel", "LinearModel", "Model", "Step"]
