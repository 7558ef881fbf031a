"""Models: three laws, traced once, that every filter and the simulator read."""

from .batch import BatchModel, BatchStep
from .linear import LinearModel
from .model import Model
from .step import Step

__all__ = ["BatchModel", "BatchStep", "LinearModel", "Model", "Step"]
