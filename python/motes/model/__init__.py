"""Models: three laws, traced once, that every filter and the simulator read."""

from .batch import BatchModel, BatchStep
from .binding import parametric
from .compilation import CompiledModel
from .layout import layout_of
from .linear import LinearModel
from .model import Model, compiled, model_of
from .step import Step

__all__ = [
    "BatchModel",
    "BatchStep",
    "CompiledModel",
    "LinearModel",
    "Model",
    "Step",
    "compiled",
    "layout_of",
    "model_of",
    "parametric",
]
