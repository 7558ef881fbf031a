from collections.abc import Sequence
from typing import final

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]

__version__: str
SIMD_LEVEL: str
MAX_THREADS: int

def default_threads() -> int: ...

@final
class Program:
    def __new__(
        cls,
        operations: Sequence[str],
        operands: NDArray[np.uint32],
        constants: _Floats,
        tables: Sequence[_Floats],
        outputs: NDArray[np.uint32],
        n_varying: int,
        n_shared: int,
    ) -> Program: ...
    def evaluate(self, varying: _Floats, shared: _Floats, seed: int = 0) -> _Floats: ...
