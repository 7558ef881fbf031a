"""How far a scan counts for one place against another.

The particles' likelihood would be far too sure of this, as it takes the map for exact. So a place
is weighed by the ratio of its misfit to the best one's, which allows for a map of unknown quality.
A floor is added to both first, since near-perfect fits differ by chance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._arguments import Floats
from .sensing import INDEPENDENT_BEAMS, Fit, View

#: No map is better than this misfit, and the misfit at one place is steady to within this.
_PERFECT, _STEADY = 0.02, 0.01
#: A pose fits tolerably if it explains this share of a view, and at most this share of the beams
#: cross walls. Where nothing searches for rivals, a lost one must meet the third.
_EXPLAINED, _CROSSING, _CROSSING_UNRIVALLED = 0.5, 0.1, 0.02
#: Fewer beams than this may start to meet a wall merely because the pose has wavered.
_VANISHED = 0.05
#: Driving through a mapped wall counts as this much misfit; no more, as the wall may have gone.
_WALLED = 0.15
#: A false sighting costs a place no more than this, in log-weight.
_FALSE_SIGHTING = 6.0


def at_a_glance(fit: Fit, view: View, typical: float, *, sudden: bool = False) -> Floats:
    """Log-weights from this scan alone, on a map where the right place has a `typical` misfit.

    The map's errors do not come on suddenly, so after a `sudden` change finer differences count.
    """
    floor = (_STEADY if sudden else _PERFECT) + 1.5 * typical
    return _log_weights(fit, view, floor=floor, power=5.0, excused=1.2)


def for_the_record(fit: Fit, view: View, *, forgive_first: bool) -> Floats:
    """Log-weights that may be summed over views.

    A door that is open or a recess that is shut errs the same way for metres on end, so small
    differences count for much less here, and only gross ones add up quickly.
    A trusted pose is forgiven larger ones.
    """
    excused, misfit = np.full(len(fit.misfit), 1.25), fit.misfit + _WALLED * fit.walled
    if forgive_first:
        excused[0], misfit[0] = 1.8, fit.misfit[0]
    fit = replace(fit, misfit=misfit)
    excess = -_log_weights(fit, view, floor=6 * _PERFECT, power=1.0, excused=excused)
    return -8 * excess * (1 + 2 * excess)


def of_sightings(scores: Floats) -> Floats:
    """From the log-likelihood (S, N) of each sighting, any of which may be false."""
    return np.asarray(np.logaddexp(scores, -_FALSE_SIGHTING).sum(axis=0))


def with_vanished(fit: Fit, share: float) -> Fit:
    """Charge the first pose for a `share` of beams that have begun to pass through mapped things.

    Such beams are otherwise free if they end on a wall, as furniture is moved. But it seldom goes
    in front of a standing robot, whereas it does if the robot is put down in a room's mirror image.
    """
    if share < _VANISHED:
        return fit
    return replace(fit, misfit=np.append(fit.misfit[0] + share, fit.misfit[1:]))


def is_surprise(fit: Fit, usual: Floats) -> NDArray[np.bool_]:
    """Whether the best misfit is about twice `usual`: that of a moment ago, and that of late."""
    floors = np.array([_STEADY, _PERFECT])
    return np.asarray(fit.misfit.min() + floors > 2 * (usual + floors))


def is_tolerable(fit: Fit) -> NDArray[np.bool_]:
    return (fit.explained >= _EXPLAINED) & (fit.crossing <= _CROSSING)


def is_excusable(fit: Fit) -> NDArray[np.bool_]:
    """Tolerable, or short of it only by beams that are cut short, as by a crowd or a shut door."""
    unrefuted = fit.crossing + fit.leaving <= _CROSSING
    return is_tolerable(fit) | (unrefuted & (fit.explained >= _EXPLAINED / 2))


def is_flawless(fit: Fit) -> NDArray[np.bool_]:
    return fit.crossing + fit.leaving <= _CROSSING_UNRIVALLED


def _log_weights(
    fit: Fit, view: View, *, floor: float, power: float, excused: Floats | float
) -> Floats:
    ratios = (fit.misfit + floor) / (fit.misfit.min() + floor)
    share = min(1, len(view.beams) / INDEPENDENT_BEAMS)
    return np.asarray(-power * share * np.log(np.maximum(ratios / excused, 1)))
