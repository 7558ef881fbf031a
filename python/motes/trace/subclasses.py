"""`np.matrix`, and the base of the twins of a user's subclasses of `np.ndarray`."""

from __future__ import annotations

from functools import partialmethod
from typing import Any, Self

import numpy as np

from motes.trace.array import TracedArray, is_symbolic, plain, traced_array


class Subarray(TracedArray):
    """An array whose views and results are of its own class."""

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        return cls.over(TracedArray(np.ndarray(*plain(args), **kwargs)), None)

    def __init__(self, /, *args: Any, **kwargs: Any) -> None:
        pass

    def __array_finalize__(self, source: Any) -> None:
        pass

    @classmethod
    def over(cls, array: TracedArray, source: Any) -> Self:
        """A view of the array."""
        view = object.__new__(cls)
        array.share(view, array._data)
        view.__array_finalize__(source)
        return view

    def alike(self, result: Any) -> Any:
        return self.over(result, self) if type(result) is TracedArray else result


class Matrix(Subarray):
    """`np.matrix`: always of two dimensions, with `*` for the matrix product."""

    def __new__(cls, data: Any, dtype: Any = None, copy: bool = True) -> Self:
        if not is_symbolic(data):
            data = np.matrix(plain(data)).A if isinstance(data, str) else np.array(plain(data))
        if not isinstance(data, TracedArray) or copy:
            data = TracedArray(data) if type(data) is np.ndarray else traced_array(data)
        data = data.view(TracedArray).astype(dtype or data.dtype, copy=False)
        return cls.over(data, None)

    @classmethod
    def over(cls, array: TracedArray, source: Any) -> Self:
        if array.ndim > 2 and sum(length > 1 for length in array.shape) > 2:
            raise ValueError("matrix must be 2-dimensional")
        flat: Any = np.atleast_2d(array.squeeze() if array.ndim > 2 else array)
        return super().over(flat, None)

    def __getitem__(self, key: Any) -> Any:
        part = self.getA()[key]
        is_column = isinstance(key, tuple) and len(key) > 1 and np.isscalar(key[1])
        return self.alike(part[:, None] if is_column and np.ndim(part) == 1 else part)

    def __mul__(self, other: Any) -> Any:
        if np.ndim(other) == 0:
            return np.multiply(self, other)
        return np.dot(self, Matrix(other, copy=False))

    def __rmul__(self, other: Any) -> Any:
        return np.dot(other, self)

    def __imul__(self, other: Any) -> Self:
        self[...] = self * other
        return self

    def __pow__(self, power: Any) -> Any:
        return np.linalg.matrix_power(self, power)

    def _reduced(self, function: Any, axis: int | None = None) -> Any:
        return self.alike(function(self.getA(), axis, keepdims=axis is not None))

    sum, prod = partialmethod(_reduced, np.sum), partialmethod(_reduced, np.prod)
    mean, std = partialmethod(_reduced, np.mean), partialmethod(_reduced, np.std)
    max, min = partialmethod(_reduced, np.max), partialmethod(_reduced, np.min)

    def getA(self) -> TracedArray:
        array: TracedArray = self.view(TracedArray)
        return array

    def getA1(self) -> Any:
        return self.getA().ravel()

    def getI(self) -> Any:
        return np.linalg.inv(self)

    def getT(self) -> Any:
        return self.T

    A, A1, I, H = map(property, (getA, getA1, getI, getT))  # noqa: E741
