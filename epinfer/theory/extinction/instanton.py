"""The likeliest path from a stable equilibrium to extinction: a first guess, and finer grids.

This path (nodes, variables) is the instanton of the WKB approximation (Assaf and Meerson 2010). It
minimises the action S of `action`, and the mean time to extinction grows as exp(S). From a grid
and its halving, S = (4 S_fine - S_coarse) / 3 by Richardson extrapolation.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

from epinfer._errors import NumericalError
from epinfer.theory.deterministic.field import Field
from epinfer.theory.extinction.action import END, EscapeProblem, Path, log_prefactor, minimise
from epinfer.theory.fluctuations.linear import covariance_at

# A step, as a share of the time in which the path changes.
_STEP = 0.3
_MAX_NODES = 20_000
# Damping is weak if an oscillation turns by this many radians while it shrinks by a factor of e.
WEAK_DAMPING = 13


class Instanton(NamedTuple):
    """The mean time to extinction tends to exp(action - log_prefactor).

    `guides` has each path that was solved for, in units of its equilibrium and its relaxation time.
    """

    action: float
    log_prefactor: float
    times: np.ndarray
    states: np.ndarray
    guides: tuple[Path, ...] = ()


def find_instanton(field: Field, equilibrium: np.ndarray, guide: Path | None = None) -> Instanton:
    """The `guide` of a model with similar rates saves most of the search."""
    covariance = covariance_at(field, equilibrium[None])[0]
    jacobian = field.jacobian(equilibrium[None])[0]
    modes = np.linalg.eigvals(jacobian)
    pinned = int((equilibrium * field.vital).argmax())
    weakly_damped = bool((modes.imag > -WEAK_DAMPING * modes.real).any())
    problem = EscapeProblem(field, equilibrium, np.linalg.inv(covariance), pinned, weakly_damped)

    # The path is pinned on its last descent, which a spiral begins from lower down.
    share = max(0.4 / (1 + (modes.imag / modes.real).max() ** 2 / 16), 0.05)
    with np.errstate(all="ignore"):
        # With weak damping, where the search ends would depend on where it began.
        if guide and not weakly_damped:
            with contextlib.suppress(NumericalError):
                guess = _scaled(guide, -1 / modes.real.max(), equilibrium)
                return _refined(problem, guess, modes)
        for other in (1.0, 0.4):
            with contextlib.suppress(NumericalError):
                return _refined(
                    problem, _guess(problem, jacobian, covariance, share * other), modes
                )
        return _refined(problem, _guess(problem, jacobian, covariance, share * 1.7), modes)


def _refined(problem: EscapeProblem, guess: Path, modes: np.ndarray) -> Instanton:
    path, vital = minimise(problem, guess, 1e-3), problem.field.vital
    for _ in range(8):
        gone = (path.states @ vital < END * (problem.equilibrium @ vital)) & (path.times > 0)
        if gone.any():
            break
        path = minimise(problem, _lengthened(path, problem.field), 1e-3)
    else:
        raise NumericalError("The likeliest path to extinction does not reach it.")
    end = min(int(gone.argmax()), len(gone) - 2)
    coarse = minimise(problem, _resampled(path, _fitted_grid(path, end, modes)), 1e-6)
    halves = np.sort(np.concatenate([coarse.times, coarse.times[:-1] + coarse.steps / 2]))
    fine = minimise(problem, _resampled(coarse, halves), 1e-6)

    rough, close = log_prefactor(problem, coarse), log_prefactor(problem, fine)
    # A path that turns at the pin is held there by force, and is no solution.
    before, after = np.diff(fine.states[fine.pin - 1 : fine.pin + 2, problem.pinned])
    smooth = 0.5 < before / after < 2 or problem.weakly_damped
    if not (smooth and abs(coarse.action / fine.action - 1) < 0.05 and abs(rough - close) < 1):
        raise NumericalError("The likeliest path to extinction could not be resolved.")
    # The action's error is of second order in the step, and the prefactor's of first.
    prefactor = close if problem.weakly_damped else 2 * close - rough
    action = (4 * fine.action - coarse.action) / 3
    guide = _scaled(coarse, -modes.real.max(), 1 / problem.equilibrium)
    return Instanton(action, prefactor, fine.times, fine.states, (guide,))


def _scaled(path: Path, in_time: float, in_states: np.ndarray) -> Path:
    return replace(path, times=path.times * in_time, states=path.states * in_states)


def _guess(
    problem: EscapeProblem, jacobian: np.ndarray, covariance: np.ndarray, share: float
) -> Path:
    """The Gaussian approximation's path down to the pin at `share`, and then a steady decline."""
    field, rest, modes = problem.field, problem.equilibrium, np.linalg.eigvals(jacobian)
    past = _past(modes)
    fineness = 3 if problem.weakly_damped else 1
    before = _spaced(past, _density(past, modes) * fineness / 1.5)
    pull = -(rest @ field.vital) / (field.vital @ covariance @ field.vital) * field.vital
    values, vectors = np.linalg.eig(jacobian.T)
    if np.linalg.cond(vectors) < 1e8:
        momenta = (np.exp(-before[:, None] * values) * np.linalg.solve(vectors, pull)) @ vectors.T
    else:
        momenta = expm(-before[:, None, None] * jacobian.T) @ pull
    shifts = momenta.real @ covariance
    shifts *= (1 - share) / np.abs(shifts[-1] / rest)[problem.pinned]
    early = np.maximum(rest + shifts, share * rest)
    for _ in range(50):
        impossible = (field.rates(early) < 0).any(axis=1)
        if not impossible.any():
            break
        early[impossible] = rest + 0.8 * (early[impossible] - rest)
    early[-1, problem.pinned] = share * rest[problem.pinned]

    speed = np.abs(modes[modes.real.argmax()])
    speed = max(speed, np.abs(modes.imag).max(), _noise_rate(problem, covariance))
    after = np.linspace(0, (12 + np.log(share)) / speed, 32 * fineness)[1:]
    states = np.concatenate([early, _decline(field, early[-1], after, speed)])
    final = np.maximum(3 * pull, -1.0)
    return Path(np.concatenate([before, after]), states, np.zeros_like(states[1:]), final)


def _decline(field: Field, start: np.ndarray, times: np.ndarray, speed: float) -> np.ndarray:
    """The infected fall exponentially, and the others follow by implicit steps of even length."""
    states, others = start * np.exp(-np.outer(times * speed, field.vital)), ~field.vital
    block = field.jacobian(start[None])[0][others][:, others]
    solver = np.linalg.inv(np.eye(len(block)) / times[0] - block)
    drifts, shift = field.drift(states)[:, others], np.zeros(len(block))
    for state, drift in zip(states, drifts, strict=True):
        shift = solver @ (drift + shift / times[0])
        state[others] = np.maximum(state[others] + shift, 1e-7 * start[others])
    return states


def _noise_rate(problem: EscapeProblem, covariance: np.ndarray) -> float:
    """How fast the total of the infected forgets its value, whatever slower modes there are."""
    vital, diffusion = problem.field.vital, problem.field.diffusion(problem.equilibrium[None])[0]
    return float(vital @ diffusion @ vital / (2 * vital @ covariance @ vital))


def _past(modes: np.ndarray) -> np.ndarray:
    """Times before the pin, back to where the path is within the Gaussian approximation."""
    slowest, fastest = -modes.real.max(), np.abs(modes).max()
    return -np.concatenate([np.geomspace(7 / slowest, 0.01 / fastest, 400), [0.0]])


def _density(times: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Nodes per unit of time for each linear mode, thinning out as the mode dies away."""
    fading = np.exp(np.abs(times)[:, None] * modes.real / 4)
    fading = np.maximum(fading, 0.5 * (modes.real == modes.real.max()))
    return (np.abs(modes) * fading).max(axis=1) / _STEP


def _spaced(times: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Nodes with that density, from the first of the times to the last."""
    index = cumulative_trapezoid(density, times, initial=0)
    if not index[-1] < _MAX_NODES:
        raise NumericalError("The oscillations are damped too weakly to follow the path.")
    return np.interp(np.linspace(0, index[-1], int(index[-1]) + 4), index, times)


def _fitted_grid(path: Path, end: int, modes: np.ndarray) -> np.ndarray:
    """A grid up to node `end` that is finest where the path changes fastest."""
    pace = np.abs(np.gradient(np.log(path.states), path.times, axis=0)).max(axis=1)
    parts = []
    for times in (_past(modes), np.linspace(0, path.times[end], 200)):
        own = np.interp(times, path.times, pace) / _STEP
        parts.append(_spaced(times, np.hypot(own, _density(times, modes))))
    return np.concatenate([parts[0], parts[1][1:]])


def _resampled(path: Path, times: np.ndarray) -> Path:
    def momenta_at(moments: np.ndarray) -> np.ndarray:
        middles = path.times[:-1] + path.steps / 2
        return np.stack([np.interp(moments, middles, p) for p in path.momenta.T], axis=-1)

    states = np.exp(CubicSpline(path.times, np.log(path.states))(times))
    final = momenta_at(times[-1]) if times[-1] < path.times[-1] else path.final_momentum
    return Path(times, states, momenta_at((times[1:] + times[:-1]) / 2), final)


def _lengthened(path: Path, field: Field) -> Path:
    """The path with twice as long a decline after the pin."""
    extra = np.linspace(0, path.times[-1], 31)[1:]
    late = _decline(field, path.states[-1], extra, 3 / extra[-1])
    return Path(
        np.concatenate([path.times, path.times[-1] + extra]),
        np.concatenate([path.states, late]),
        np.concatenate([path.momenta, np.zeros_like(late)]),
        path.final_momentum,
    )
