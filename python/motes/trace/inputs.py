"""`step.u`, also when the number of inputs has yet to be found."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np

from motes.trace.array import TracedArray, is_traced, pack, plain, traced_array
from motes.trace.context import refuse
from motes.trace.expr import symbol
from motes.trace.protocols import Traced


class UnsizedInputs(Traced):
    """Inputs of unknown number, which can be read by position only.

    Attributes:
        count: one more than the highest position read so far.
    """

    ndim = 1

    def __init__(self) -> None:
        self.count = 0

    def _whole(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise refuse(
            "step.u is used as a whole, and the number of inputs is not known",
            "pass n_inputs= to the model, or read single inputs such as step.u[0] or step.u[:2]",
        )

    __len__ = __iter__ = __array__ = __array_ufunc__ = __array_function__ = _whole
    __setitem__ = _plain = copy = tolist = item = _whole
    shape = size = property(_whole)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            start, stride = key.start or 0, key.step or 1
            if key.stop is None or min(start, key.stop, stride) < 0:
                self._whole()
            key = range(start, key.stop, stride)
        elif is_traced(key) or isinstance(key, tuple):
            self._whole()
        positions = np.asarray(plain(key))
        if positions.size and (positions.dtype.kind not in "iu" or positions.min() < 0):
            self._whole()
        self.count = max(self.count, int(positions.max(initial=0)) + bool(positions.size))
        inputs = [symbol("u", position) for position in positions.flat]
        if positions.ndim == 0:
            return inputs[0]
        part = TracedArray(pack(inputs, positions.shape), np.dtype(float))
        return part.locked() if isinstance(key, range) else part


def input_vector(n: int | None) -> TracedArray | UnsizedInputs:
    """The read-only symbols ("u", 0) to ("u", n - 1), or a stand-in that counts them."""
    if n is None:
        return UnsizedInputs()
    inputs = traced_array([symbol("u", i) for i in range(n)])
    inputs.label = "input"
    return inputs.locked()
