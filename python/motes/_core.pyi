from collections.abc import Iterable, Sequence
from typing import TypeVar, final

import numpy as np
from numpy.typing import NDArray

from .model.geometry import Geometry

_Floats = NDArray[np.float64]
_Node = TypeVar("_Node")

__version__: str
SIMD_LEVEL: str
MAX_THREADS: int
BLOCK: int

def default_threads() -> int: ...
def walk(roots: Iterable[_Node]) -> list[_Node]: ...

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
    def bound(self, values: _Floats) -> Program: ...
    def at(self, values: _Floats, shared: _Floats) -> _Floats: ...
    def evaluate(self, varying: _Floats, shared: _Floats, seed: int = 0) -> _Floats: ...

@final
class Pacer:
    def __new__(
        cls, longest: float, marks: bool, ladder: tuple[Program, _Floats] | None
    ) -> Pacer: ...

_Field = tuple[str, list[int], str, bool]

class Engine:
    @property
    def rows_run(self) -> int: ...
    @property
    def cost(self) -> int: ...
    def fields(self, smoothing: bool) -> list[_Field]: ...
    def set_pacer(self, pacer: Pacer, on_demand: bool) -> None: ...
    def set_parameters(self, values: _Floats) -> None: ...
    def set_seed(self, seed: int) -> None: ...
    def start(self, row: _Floats) -> None: ...
    def run(
        self,
        rows: _Floats,
        span: tuple[int, int, bool, bool],
        seconds: float,
        log_likelihoods: _Floats,
        columns: Sequence[_Floats] | None,
    ) -> None: ...
    def smooth(
        self, rows: _Floats, stop: int, seconds: float, columns: Sequence[_Floats]
    ) -> int: ...
    def try_step(
        self, last: object, y: object, t: object, u: object
    ) -> tuple[float, _Floats, float] | None: ...
    def run_many(
        self,
        rows: _Floats,
        lengths: Sequence[int],
        parameters: _Floats | None,
        threads: int,
        log_likelihoods: _Floats,
        columns: Sequence[_Floats] | None,
    ) -> list[int]: ...
    def estimate(self) -> tuple[_Floats, _Floats]: ...
    def log_parts(self, keep: bool) -> _Floats: ...
    def revisit(self) -> _Floats | None: ...

@final
class CallbackEngine(Engine):
    def __new__(
        cls, stepper: object, shape: tuple[int, int, int], fields: Sequence[_Field]
    ) -> CallbackEngine: ...

_Gaussian = tuple[_Floats, _Floats]

@final
class GaussianLaw:
    def __new__(
        cls,
        n_states: int,
        constants: _Floats,
        formulas: tuple[Program, Sequence[int], Sequence[int]] | None,
        geometry: Geometry,
        order: int,
        n_draws: int,
        points: tuple[Program, _Floats, _Floats, float, Sequence[int]] | None,
        has_independent_noise: bool,
    ) -> GaussianLaw: ...

@final
class EnsembleEngine(Engine):
    def __new__(
        cls,
        programs: Sequence[Program],
        pairs: Sequence[tuple[int, int]],
        angles: tuple[Sequence[int], Sequence[int]],
        n_members: int,
        perturbed: bool,
        inflation: float,
        localization: tuple[Sequence[int], Sequence[int], _Floats] | None,
        widest: int,
    ) -> EnsembleEngine: ...
    def snapshot(self, predicted: bool) -> tuple[int, int, _Floats, _Floats]: ...
    def restore(self, seed: int, steps: int, mean: _Floats, deviations: _Floats) -> None: ...
    def set_lag(self, lag: int) -> None: ...
    def past(self, size: int) -> list[_Floats]: ...

@final
class GaussianStep:
    def __new__(
        cls, laws: Sequence[GaussianLaw], row_len: int, parameters: _Floats
    ) -> GaussianStep: ...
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
class GaussianEngine(Engine):
    def __new__(
        cls,
        step: GaussianStep,
        limits: Sequence[float],
        rejects: bool,
        tails: float | None,
        patience: int,
        relinearisations: int,
        diffuse: Sequence[int],
    ) -> GaussianEngine: ...
    def flat(self) -> list[float]: ...
    def set_flat(self, flat: list[float]) -> None: ...
    def flat_rows(self) -> int: ...
    def smooth_start(self, rows: _Floats, mean: _Floats, cov: _Floats) -> None: ...
    def snapshot(self) -> tuple[_Floats, _Floats, list[int]]: ...
    def restore(self, mean: _Floats, factor: _Floats, streaks: list[int]) -> None: ...
    def smoother(self) -> GaussianSmoother: ...

def stationary_cov(transition: _Floats, noise: _Floats) -> _Floats | None: ...

@final
class Binder:
    def __new__(cls, checks: Program, stationary: Program) -> Binder: ...
    def complete(self, values: _Floats) -> int | None: ...

@final
class Gradient:
    def __new__(
        cls,
        stages: Sequence[object],
        joint: object,
        wide: list[float],
        is_diffuse: bool,
        row_len: int,
    ) -> Gradient: ...
    def run(
        self, values: _Floats, rows: _Floats, first: float, gradient: _Floats | None
    ) -> float: ...

@final
class Chain:
    def __new__(cls, seed: int, point: list[float], density: float) -> Chain: ...
    @property
    def turn(self) -> int: ...
    @property
    def failures(self) -> int: ...
    def retune(self, step: float) -> None: ...
    def run(
        self,
        density: object,
        proposal: tuple[_Floats, _Floats, float, float | None],
        stop: int,
        seconds: float,
        out: _Floats,
    ) -> None: ...

@final
class GaussianSmoother:
    def run(self, trail: _Floats, mean: _Floats, cov: _Floats) -> None: ...

@final
class NoisyPlant:
    def __new__(
        cls, terms: Sequence[Sequence[_Floats]], mean: _Floats, vertices: _Floats
    ) -> NoisyPlant: ...
    def simulate(
        self, vertex: int, draws: _Floats, states: _Floats, observations: _Floats
    ) -> None: ...

@final
class GainEngine(Engine):
    def __new__(
        cls,
        plant: GaussianStep | NoisyPlant,
        output: _Floats,
        *,
        gamma: float | None = None,
        weights: _Floats | None = None,
    ) -> GainEngine: ...
    def best_mixture(self, rows: _Floats) -> list[float]: ...
    def snapshot(self) -> list[tuple[str, _Floats]]: ...
    def restore(self, arrays: Sequence[_Floats]) -> None: ...

@final
class SampledEngine(Engine):
    def __new__(
        cls, step: GaussianStep, draw: Program, n_particles: int, threads: int, skips: bool
    ) -> SampledEngine: ...
    def set_step(self, step: GaussianStep) -> None: ...
    def cloud(self) -> list[_Floats] | None: ...
    def ess(self) -> float: ...
    def snapshot(
        self,
    ) -> tuple[
        int,
        tuple[_Floats, _Floats],
        int,
        float,
        tuple[int, _Floats, tuple[_Floats, _Floats]] | None,
    ]: ...
    def restore(self, snapshot: tuple[object, ...]) -> None: ...

ESCAPED: float
N_STRAYS: int

@final
class GridEngine(Engine):
    def __new__(
        cls,
        programs: dict[str, Program],
        n_observed: int,
        angles: Sequence[int],
        mixes: Sequence[bool],
        transition_reads: Sequence[int] | None,
        shows_its_peaks: bool,
        shapes: Sequence[Sequence[int]],
        bounds: Sequence[Sequence[float]] | None,
        threads: int,
    ) -> GridEngine: ...
    def doubts(self) -> tuple[tuple[int, float] | None, tuple[int, str] | None]: ...
    def suspects(self) -> _Floats: ...
    def table(self) -> tuple[list[tuple[_Floats, float, int]], _Floats]: ...
    def density(self, points: _Floats) -> _Floats: ...
    def quantiles(self, levels: _Floats, trails: _Floats | None, out: _Floats) -> None: ...
    def snapshot(self) -> tuple[tuple[object, ...], tuple[object, ...] | None]: ...
    def restore(self, own: tuple[object, ...], twin: tuple[object, ...] | None) -> None: ...

@final
class BranchingEngine(Engine):
    def __new__(
        cls,
        programs: dict[str, Program],
        memory: Sequence[float],
        shape: tuple[int, int, int],
        n_paths: int,
        max_paths: int,
        threshold: float,
        threads: int,
    ) -> BranchingEngine: ...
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
    geometry: Geometry,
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

@final
class ParticleEngine(Engine):
    def __new__(
        cls,
        programs: dict[str, Program],
        n_states: int,
        row_len: int,
        n_observed: int,
        geometry: Geometry,
        n_particles: int,
        resampling: str,
        threshold: float,
        threads: int,
        skips: bool,
        adaptive_count: tuple[Sequence[float], int, float, float] | None = None,
        recovery: tuple[float, float] | None = None,
    ) -> ParticleEngine: ...
    def start_with(self, seed: int, states: _Floats) -> None: ...
    def parents(self) -> tuple[_Floats, int]: ...
    def accept(
        self, children: _Floats | None, scores: _Floats | None, skipped: bool
    ) -> tuple[float, _Floats]: ...
    def turn(self) -> tuple[int, int]: ...
    def alarm(self) -> tuple[float, float, int]: ...
    def ess(self) -> float: ...
    def particles(self) -> _Floats: ...
    def weights(self) -> _Floats: ...
    def ancestors(self) -> NDArray[np.uint32]: ...
    def snapshot(self) -> tuple[int, int, _Floats, _Floats, _Floats]: ...
    def restore(
        self, seed: int, turn: int, arrays: Sequence[_Floats], alarm: tuple[float, int]
    ) -> None: ...

@final
class LearningEngine(Engine):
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
    ) -> LearningEngine: ...
    def culprit(self) -> tuple[int, list[float], list[float]]: ...
    def prepare_to_smooth(self, frozen: bool) -> None: ...
    def step_back(self, rows: _Floats, descriptions: _Floats, count: int) -> int: ...
    def describe(self) -> _Floats: ...
    def snapshot(self) -> _Floats: ...
    def restore(self, numbers: _Floats) -> None: ...

@final
class PolynomialBank(Engine):
    def __new__(
        cls,
        gains: Sequence[Sequence[Sequence[float]]],
        n_observed: int,
        memory: float,
        selectivity: float,
        margin: float,
    ) -> PolynomialBank: ...
    def weights(self) -> _Floats: ...
    def snapshot(self) -> _Floats: ...
    def restore(self, numbers: _Floats) -> None: ...

@final
class Simulator:
    def __new__(cls, programs: Sequence[Program], pacer: Pacer | None, seed: int) -> Simulator: ...
    @property
    def rows_run(self) -> int: ...
    def place(self) -> tuple[list[float], list[float] | None]: ...
    def run(self, rows: _Floats, states: _Floats, observations: _Floats) -> None: ...

VAGUE_LEVEL: float

_Structural = tuple[_Floats, _Floats, NDArray[np.bool_], _Floats, float]

def predict_structural(
    given: _Structural, settings: _Floats, origins: NDArray[np.uintp], out: _Floats
) -> list[float]: ...
def search_structural(
    given: _Structural,
    centre: _Floats,
    loadings: _Floats,
    start: Sequence[float],
    out: _Floats,
) -> tuple[list[float], list[float], float, float]: ...

@final
class ScanField:
    def __new__(
        cls,
        cells: NDArray[np.int8],
        distances: NDArray[np.float32],
        resolution: float,
        origin: Sequence[float],
        std: float,
    ) -> ScanField: ...
    def weigh(self, poses: _Floats, ends: _Floats, blurred: bool, threads: int) -> _Floats: ...
    def inspect(
        self, poses: _Floats, beams: _Floats, threads: int
    ) -> tuple[_Floats, NDArray[np.float32]]: ...
    def search(self, ends: _Floats, count: int, threads: int) -> _Floats: ...

def advance_poses(
    poses: _Floats, step: Sequence[float], stds: Sequence[float], seed: int, draw: int
) -> _Floats: ...
def summarize_poses(
    poses: _Floats, log_weights: _Floats, sizes: Sequence[int]
) -> tuple[_Floats, _Floats]: ...
def resample_poses(
    poses: _Floats,
    weights: _Floats,
    sizes: Sequence[int],
    counts: Sequence[int],
    seed: int,
    draw: int,
) -> _Floats: ...
def pose_owners(poses: _Floats, distance: float, turn: float) -> list[int]: ...
