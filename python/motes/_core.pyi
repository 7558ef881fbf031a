from collections.abc import Sequence
from typing import Any, final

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

_Gaussian = tuple[_Floats, _Floats]

@final
class GaussianLaw:
    def __new__(
        cls,
        n_states: int,
        constants: _Floats,
        formulas: tuple[Program, Sequence[int], Sequence[int]] | None,
        angles: Sequence[int],
        order: int,
        n_draws: int,
        points: tuple[Program, _Floats, _Floats, float, Sequence[int]] | None,
    ) -> GaussianLaw: ...

@final
class GaussianStep:
    def __new__(cls, laws: Sequence[GaussianLaw], row_len: int) -> GaussianStep: ...
    def start(self, row: _Floats) -> _Gaussian: ...
    def linearise(
        self, of_observation: bool, belief: _Gaussian, row: _Floats
    ) -> tuple[_Floats, _Floats, _Floats]: ...
    def predict(
        self, belief: _Gaussian, row: _Floats, noise: _Gaussian | None
    ) -> tuple[_Gaussian, _Floats]: ...
    def update(
        self, belief: _Gaussian, row: _Floats, noise: _Gaussian | None
    ) -> tuple[_Gaussian, _Floats, tuple[_Floats, _Floats, _Floats], tuple[float, float]]: ...

@final
class GaussianEngine:
    @property
    def rows_run(self) -> int: ...
    @property
    def cost(self) -> int: ...
    def __new__(
        cls,
        step: GaussianStep,
        limits: Sequence[float],
        rejects: bool,
        tails: float | None,
        patience: int,
        relinearisations: int,
    ) -> GaussianEngine: ...
    def copy(self) -> GaussianEngine: ...
    def start(self, row: _Floats) -> None: ...
    def advance(self, row: _Floats, predict: bool) -> float: ...
    def try_step(
        self, last: _Floats, y: object, t: object, u: object
    ) -> tuple[float, _Floats] | None: ...
    def run(
        self,
        rows: _Floats,
        update_first: bool,
        seconds: float,
        log_likelihoods: _Floats,
        columns: dict[str, NDArray[Any]] | None,
        trail: _Floats | None,
    ) -> None: ...
    def run_many(
        self,
        rows: _Floats,
        lengths: Sequence[int],
        threads: int,
        log_likelihoods: _Floats,
        columns: dict[str, NDArray[Any]] | None,
    ) -> list[int]: ...
    def mean(self) -> _Floats: ...
    def cov(self) -> _Floats: ...
    def snapshot(self) -> tuple[_Floats, _Floats, list[int]]: ...
    def restore(self, mean: _Floats, factor: _Floats, streaks: list[int]) -> None: ...
    def smoother(self) -> GaussianSmoother: ...

@final
class GaussianSmoother:
    @property
    def trail_len(self) -> int: ...
    def run(self, trail: _Floats, mean: _Floats, cov: _Floats) -> None: ...

@final
class BranchingEngine:
    @property
    def rows_run(self) -> int: ...
    def __new__(
        cls,
        programs: dict[str, Program],
        row_len: int,
        n_observed: int,
        n_paths: int,
        max_paths: int,
        threshold: float,
        threads: int,
    ) -> BranchingEngine: ...
    def start(self, seed: int, row: _Floats, memory: _Floats) -> None: ...
    def advance(self, row: _Floats, predict: bool, short: bool) -> float: ...
    def run(self, rows: _Floats, update_first: bool, seconds: float, table: _Floats) -> None: ...
    def summary(self) -> _Floats: ...
    def paths(self) -> _Floats: ...
    def weights(self) -> _Floats: ...
    def memory(self) -> _Floats: ...
    def follow_lineage(self, follow: bool) -> NDArray[np.uint32]: ...
    def snapshot(self) -> tuple[list[int], list[_Floats]]: ...
    def restore(self, counters: Sequence[int], arrays: Sequence[_Floats]) -> None: ...

MAX_PARTICLES: int
RESAMPLING: list[str]

class StepFailure(RuntimeError): ...

def resample(weights: _Floats, method: str, seed: int, out: NDArray[np.intp]) -> None: ...
def regularize(
    particles: _Floats,
    weights: _Floats,
    jitter: Program,
    angles: Sequence[int],
    method: str,
    seed: int,
    threads: int,
    out: _Floats,
) -> None: ...

_Cloud = tuple[_Floats, _Floats, Sequence[int], int]

def cloud_moments(cloud: _Cloud) -> tuple[_Floats, _Floats]: ...
def cloud_quantiles(cloud: _Cloud, levels: _Floats, centres: _Floats) -> _Floats: ...
def kernel_sums(cloud: _Cloud, places: _Floats, bandwidths: _Floats, slopes: bool) -> _Floats: ...
def best_cluster(
    cloud: _Cloud, origin: _Floats, cell_sizes: _Floats
) -> tuple[float, tuple[_Floats, _Floats]]: ...
def sample_backward(
    cloud: _Cloud,
    density: Program,
    row: _Floats,
    later: _Floats,
    choices: NDArray[np.uint32],
    moves: int,
    seed: int,
) -> int: ...
def mixture_density(
    density: Program,
    row: _Floats,
    sources: tuple[_Floats, _Floats, NDArray[np.uint8], _Floats],
    n_groups: int,
    targets: _Floats,
    threads: int,
) -> _Floats: ...

_Report = tuple[float, float, bool]

@final
class ParticleEngine:
    @property
    def rows_run(self) -> int: ...
    def __new__(
        cls,
        programs: dict[str, Program],
        n_states: int,
        row_len: int,
        n_observed: int,
        angles: Sequence[int],
        n_particles: int,
        resampling: str,
        threshold: float,
        threads: int,
        adaptive_count: tuple[Sequence[float], int, float, float] | None = None,
        recovery: tuple[float, float] | None = None,
    ) -> ParticleEngine: ...
    def start(self, seed: int, row: _Floats) -> _Report: ...
    def advance(self, row: _Floats, predict: bool) -> _Report: ...
    def run(
        self,
        rows: _Floats,
        update_first: bool,
        seconds: float,
        mean: _Floats,
        cov: _Floats,
        log_likelihoods: _Floats,
        ess: _Floats,
        resampled: NDArray[np.bool_],
        n_particles: NDArray[np.int64],
        alarm: _Floats | None,
    ) -> None: ...
    def start_with(self, seed: int, states: _Floats) -> _Report: ...
    def parents(self) -> tuple[_Floats, int]: ...
    def accept(self, children: _Floats | None, scores: _Floats | None) -> _Report: ...
    def mean(self) -> _Floats: ...
    def cov(self) -> _Floats: ...
    def turn(self) -> tuple[int, int]: ...
    def set_continuing(self, continuing: bool) -> None: ...
    def count(self) -> int: ...
    def alarm(self) -> tuple[float, float, int]: ...
    def ess(self) -> float: ...
    def particles(self) -> _Floats: ...
    def weights(self) -> _Floats: ...
    def ancestors(self) -> NDArray[np.uint32]: ...
    def snapshot(self) -> tuple[int, int, _Floats, _Floats, _Floats]: ...
    def restore(
        self,
        seed: int,
        turn: int,
        states: _Floats,
        weights: _Floats,
        tallies: _Floats,
        odds: float = 0.0,
        jumpers: int = 0,
    ) -> None: ...

@final
class LearningEngine:
    @property
    def rows_run(self) -> int: ...
    @property
    def entry_len(self) -> int: ...
    @property
    def culprit(self) -> tuple[int, list[float], list[float]]: ...
    @staticmethod
    def adaptive(
        steps: Sequence[GaussianStep],
        n_noisy: int,
        learn: Sequence[bool],
        full: bool,
        memory: float,
    ) -> LearningEngine: ...
    @staticmethod
    def switching(
        steps: Sequence[GaussianStep],
        switches: Sequence[float],
        initial: Sequence[float],
        method: str,
        n_hypotheses: int,
        observed_angles: Sequence[int],
    ) -> LearningEngine: ...
    def copy(self, to_smooth: bool, frozen: bool) -> LearningEngine: ...
    def start(self, row: _Floats) -> None: ...
    def run(self, rows: _Floats, update_first: bool, seconds: float, entries: _Floats) -> None: ...
    def smooth(self, rows: _Floats, seconds: float, entries: _Floats) -> int: ...
    def describe(self) -> _Floats: ...
    def snapshot(self) -> _Floats: ...
    def restore(self, numbers: _Floats) -> None: ...

@final
class PolynomialBank:
    @property
    def rows_run(self) -> int: ...
    @property
    def state_len(self) -> int: ...
    def __new__(
        cls,
        gains: Sequence[Sequence[Sequence[float]]],
        n_observed: int,
        memory: float,
        selectivity: float,
        margin: float,
    ) -> PolynomialBank: ...
    def weights(self, state: _Floats) -> _Floats: ...
    def run(
        self,
        state: _Floats,
        rows: _Floats,
        seconds: float,
        moments: _Floats,
        correlation: _Floats,
        innovation_cov: _Floats,
        order: NDArray[np.int64],
        log_likelihoods: _Floats,
    ) -> None: ...

def simulate(
    programs: Sequence[Program],
    seed: int,
    before: _Floats | None,
    rows: _Floats,
    states: _Floats,
    observations: _Floats,
) -> None: ...
