"""The filters that the conformance suite takes through its cases. A new one adds a line."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytest

import motes
from motes.model import compiled
from motes.model.law import Law


@dataclass(frozen=True)
class Subject:
    name: str
    build: Callable
    #: The error allowed on a linear model, as a share of the posterior's standard deviation.
    tolerance: float = 1e-9
    #: What it cannot serve, of: "exact measurements", "singular noise", "nonlinear", "smoothing",
    #: "forecasts". It must then say so; see the cases that use each.
    lacks: frozenset = field(default_factory=frozenset)

    def __call__(self, model):
        return self.build(model)

    def needs(self, ability):
        if ability in self.lacks:
            pytest.skip(f"{self.name} does not serve {ability}")

    def check(self, mean, cov, exact_mean, exact_cov):
        """Compare one estimate, or a series of them, in units of the exact spread."""
        exact_mean = np.reshape(exact_mean, np.shape(mean))
        exact_cov = np.reshape(exact_cov, np.shape(cov))
        std = np.sqrt(np.abs(np.diagonal(exact_cov, axis1=-2, axis2=-1)))
        # A state that is known exactly may be off by round-off and no more.
        floor = 1e-12 * np.abs(exact_mean).max() + 1e-12 * std.max()
        np.testing.assert_array_less(np.abs(mean - exact_mean), self.tolerance * std + floor)
        scale = std[..., :, None] * std[..., None, :]
        allowed = 2 * self.tolerance * scale + 1e-12 * scale.max() + floor**2
        np.testing.assert_array_less(np.abs(cov - exact_cov), allowed)

    def check_likelihood(self, value, exact):
        np.testing.assert_allclose(value, exact, rtol=0, atol=2 * self.tolerance)


def particles(name, kind, *lacks, **options):
    # The cases keep an effective sample size of 10,000 or more: a standard error of 0.01 at most.
    def build(model):
        return kind(model, 100_000, seed=1, **options)

    return Subject(name, build, 0.04, frozenset({"exact measurements", *lacks}))


def members(method):
    # They have equal weights, so fewer of them give that same standard error.
    def build(model):
        return motes.EnsembleKalmanFilter(model, 16_000, method=method, seed=1)

    return Subject(f"{method}_ensemble", build, 0.04, frozenset({"exact measurements"}))


def guided(model, count, **options):
    """The cases bring their own models, so the proposal is made from the transition: wider."""
    if isinstance(model, motes.Model) and not compiled(model).transition.why_no_density():
        moved = compiled(model).transition.distribution
        options["proposal"] = Law("proposal", motes.MultivariateNormal(moved.mean, 1.3 * moved.cov))
    return motes.ParticleFilter(model, count, **options)


SUBJECTS = [
    particles("particle", motes.ParticleFilter),
    particles("sir", motes.ParticleFilter, threshold=1),
    particles("auxiliary", motes.AuxiliaryParticleFilter, threshold=1),
    particles("regularized", motes.RegularizedParticleFilter),
    particles(
        "adaptive_count",
        motes.ParticleFilter,
        adaptive_count=motes.AdaptiveCount(np.inf, min_particles=50_000),
    ),
    particles("guided", guided),
    particles("unscented_particle", motes.UnscentedParticleFilter),
    particles("monte_carlo_particle", motes.MonteCarloParticleFilter, n_samples=1000),
    # The tolerance is that of its forecasts, which are simulated.
    Subject(
        "grid", motes.PointMassFilter, 0.015, frozenset({"exact measurements", "singular noise"})
    ),
    Subject("kalman", motes.KalmanFilter, lacks=frozenset({"nonlinear"})),
    Subject("extended", motes.ExtendedKalmanFilter),
    Subject("unscented", motes.UnscentedKalmanFilter),
    Subject("robust", motes.RobustKalmanFilter, lacks=frozenset({"nonlinear"})),
    Subject(
        "h_infinity",
        lambda model: motes.HInfinityFilter(model, np.inf),
        lacks=frozenset({"nonlinear", "smoothing"}),
    ),
    Subject(
        "adaptive",
        lambda model: motes.AdaptiveKalmanFilter(
            model, learn_process_cov=False, learn_observation_cov=False
        ),
    ),
    Subject("switching", lambda model: motes.SwitchingKalmanFilter([model, model], 0.1)),
    Subject("imm", lambda model: motes.SwitchingKalmanFilter([model, model], 0.1, method="imm")),
    members("transform"),
    members("perturbed"),
    Subject("cubature", motes.CubatureKalmanFilter),
    Subject("gauss_hermite", motes.GaussHermiteKalmanFilter),
    Subject("monte_carlo_kalman", lambda model: motes.MonteCarloKalmanFilter(model, seed=1)),
]

each_subject = pytest.mark.parametrize("subject", SUBJECTS, ids=lambda subject: subject.name)


def unit_model(**changes):
    return motes.LinearModel(**{"F": 1, "H": 1, "Q": 1, "R": 1, "x0": 0, "P0": 1} | changes)


#: Two states and two measurements, all correlated, with an input.
PLANT = {
    "F": np.array([[0.9, 0.3], [-0.1, 0.8]]),
    "H": np.array([[1.0, 0.0], [0.5, 1.0]]),
    "Q": np.array([[0.5, 0.1], [0.1, 0.3]]),
    "R": np.array([[2.0, 0.6], [0.6, 1.5]]),
    "x0": np.array([1.0, -1.0]),
    "P0": np.array([[1.0, 0.3], [0.3, 0.8]]),
}
CONTROL = np.array([[0.5], [-0.2]])
NAN = np.nan
Y = np.array([[1.4, -0.2], [0.3, NAN], [1.1, 0.4], [NAN, NAN], [NAN, -0.9], [0.2, -1.1]])
U = np.array([[9.0], [0.5], [-1.0], [0.0], [1.5], [-0.5]])
TIMES = np.array([10.0, 10.5, 10.5, 12.0, 12.25, 13.0])


def plant():
    return motes.LinearModel(**PLANT, B=CONTROL)


def timed_plant():
    """Every part of `step` matters in it."""
    return motes.LinearModel(
        **PLANT | {"Q": lambda step: PLANT["Q"] * (0.5 + step.dt)},
        B=lambda step: CONTROL * np.cos(step.t + 2 * step.k),
    )


def assert_identical(first, second):
    for name in ("mean", "cov", "log_likelihoods"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
