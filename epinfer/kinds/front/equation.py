"""The density p of the susceptibles at the distance z ahead of the front, for a given front:

    dp/dt = -dJ/dz,    J = v p - d(D p)/dz,    J = -gamma D p at z = 0.

Here v is the drift less the speed of the front, and D = sigma^2 / 2. Finite volumes move mass from
node to node, so what the nodes lose is exactly what the front takes. A step solves
(1 - theta h G) u = m for the masses u within it, and ends at m + (u - m) / theta.

Arrays of coefficients have one row for each step or draw, and one column or one for each place.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epinfer.compiler.native.jit import Array, entry_point, kernel

# The spacing of the nodes at the front, in units of a step's diffusion, and its growth from one
# node to the next, both at fineness 1.
_SPACING, _GROWTH = 0.2, 0.07
_FURTHEST, _SMALL = 1e6, 1e-100


@dataclass(frozen=True, eq=False)
class Grid:
    nodes: np.ndarray

    @classmethod
    def graded(cls, unit: float, fineness: float) -> "Grid":
        """Nodes that lie close where the front is, and reach far beyond any use."""
        scale, growth = unit * _SPACING / _GROWTH, _GROWTH / fineness
        return cls(scale * np.sinh(np.arange(0, np.arcsinh(_FURTHEST), growth)))

    @functools.cached_property
    def faces(self) -> np.ndarray:
        return (self.nodes[1:] + self.nodes[:-1]) / 2

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.faces, prepend=0.0, append=self.nodes[-1])


class Coefficients(NamedTuple):
    velocity: np.ndarray  # at the faces
    diffusivity: np.ndarray  # at the nodes
    gamma: np.ndarray  # one column


def tabulate(rows: int, *coefficients: np.ndarray) -> Coefficients:
    """The arrays that compiled code takes, from any that broadcast to them."""
    tables = [np.empty((rows, c.shape[-1] if c.ndim else 1)) for c in coefficients]
    for table, coefficient in zip(tables, coefficients, strict=True):
        table[...] = coefficient
    return Coefficients(*tables)


@entry_point
def are_usable(velocity: Array, diffusivity: Array, gamma: Array) -> bool:
    total = velocity.sum() + diffusivity.sum() + gamma.sum()
    return bool(np.isfinite(total)) and diffusivity.min() > 0 and gamma.min() >= 0


def advance(
    grid: Grid, masses: np.ndarray, coefficients: Coefficients, length: float, theta: float
) -> np.ndarray:
    """Move each row of `masses` through one step in place. Returns the mass that each loses."""
    lost = np.empty(len(masses))
    _advance(grid.nodes, masses, coefficients, length, theta, lost, np.empty((6, len(grid.nodes))))
    return lost


class FrontPath:
    """One density through many steps. The front takes the mass `lost` in each, and `left` stays."""

    def __init__(
        self,
        grid: Grid,
        masses: np.ndarray,
        coefficients: Coefficients,
        lengths: np.ndarray,
        thetas: np.ndarray,
    ) -> None:
        self.lost = np.empty(len(lengths))
        tape = np.empty((len(lengths), 4, len(grid.nodes)))
        self._given = (grid.nodes, *coefficients, lengths, thetas, tape)
        masses = np.array(masses)
        _forward(self._given, masses, self.lost, np.empty((2, len(grid.nodes))))
        self.left = float(masses.sum())

    def pull_back(self, by_lost: np.ndarray, by_left: float) -> tuple[np.ndarray, Coefficients]:
        """From a gradient in `lost` and `left` to those in the masses and the coefficients."""
        slopes = Coefficients(*(np.zeros(table.shape) for table in self._given[1:4]))
        work = np.zeros((4, len(self._given[0])))
        work[0] = by_left
        _backward(self._given, by_lost, slopes, work)
        return work[0], slopes


@kernel
def _measure(nodes: Array, inverses: Array) -> None:
    """The reciprocals of the cells' widths and of the gaps between nodes."""
    last = len(nodes) - 1
    for j in range(last + 1):
        inverses[0, j] = 2.0 / (nodes[min(j + 1, last)] - nodes[max(j - 1, 0)])
        inverses[1, j] = 1.0 / (nodes[j + 1] - nodes[j]) if j < last else 0.0


@kernel
def _step(
    inverses: Array,
    masses: Array,
    velocity: Array,
    diffusivity: Array,
    gamma: float,
    length: float,
    theta: float,
    tape: Array,
) -> float:
    """One step. The rows of `tape` receive u and the LU factors of the tridiagonal system."""
    last, h = len(masses) - 1, theta * length
    v, d = int(len(velocity) > 1), int(len(diffusivity) > 1)
    absorbed = gamma * diffusivity[0] * inverses[0, 0]
    # A pivot is the ratio of two determinants, so that no division waits for the one before.
    right, minor, determinant = masses[0], 1.0, 1.0 + h * absorbed
    for j in range(last):
        half, gap = 0.5 * velocity[j * v], inverses[1, j]
        up = h * (diffusivity[j * d] * gap + half) * inverses[0, j]
        down = h * (diffusivity[(j + 1) * d] * gap - half) * inverses[0, j + 1]
        whole = determinant + up * minor
        pivot = minor / whole
        tape[0, j], tape[1, j], tape[2, j], tape[3, j] = right * pivot, pivot, up * pivot, down
        minor, determinant = whole, whole + down * determinant
        if not _SMALL < abs(minor) < 1 / _SMALL:
            minor, determinant = 1.0, determinant / minor
        right = masses[j + 1] + up * pivot * right
    tape[1, last] = minor / determinant
    within, gain = right * tape[1, last], 1.0 / theta
    tape[0, last] = within
    masses[last] += (within - masses[last]) * gain
    for j in range(last - 1, -1, -1):
        within = tape[0, j] = tape[0, j] + tape[3, j] * tape[1, j] * within
        masses[j] += (within - masses[j]) * gain
    return length * absorbed * within


@entry_point
def _advance(
    nodes: Array,
    masses: Array,
    coefficients: Coefficients,
    length: float,
    theta: float,
    lost: Array,
    work: Array,
) -> None:
    inverses, tape, (velocity, diffusivity, gamma) = work[:2], work[2:], coefficients
    _measure(nodes, inverses)
    for i in range(len(masses)):
        lost[i] = _step(
            inverses, masses[i], velocity[i], diffusivity[i], gamma[i, 0], length, theta, tape
        )


@entry_point
def _forward(given: tuple[Array, ...], masses: Array, lost: Array, inverses: Array) -> None:
    nodes, velocity, diffusivity, gamma, lengths, thetas, tape = given
    _measure(nodes, inverses)
    for k in range(len(lengths)):
        length, theta = lengths[k], thetas[k]
        lost[k] = _step(
            inverses, masses, velocity[k], diffusivity[k], gamma[k, 0], length, theta, tape[k]
        )


@entry_point
def _backward(given: tuple[Array, ...], by_lost: Array, slopes: Coefficients, work: Array) -> None:
    """The steps in reverse, each with the transposed system."""
    nodes, velocity, diffusivity, gamma, lengths, thetas, tape = given
    by_velocity, by_diffusivity, by_gamma = slopes
    by_masses, dual, inverses = work[0], work[1], work[2:]
    _measure(nodes, inverses)
    size, v, d = len(nodes), int(velocity.shape[1] > 1), int(diffusivity.shape[1] > 1)
    for k in range(len(lengths) - 1, -1, -1):
        h, gain = thetas[k] * lengths[k], 1.0 / thetas[k]
        carried = by_lost[k] * lengths[k] * gamma[k, 0] * diffusivity[k, 0] * inverses[0, 0]
        for j in range(size - 1):
            pivot, down = tape[k, 1, j], tape[k, 3, j]
            own = by_masses[j] * gain * pivot
            dual[j], carried = own + pivot * carried, own * down + pivot * down * carried
        later = (by_masses[size - 1] * gain + carried) * tape[k, 1, size - 1]
        by_masses[size - 1] = by_masses[size - 1] * (1.0 - gain) + later
        # The slopes in a coefficient that is the same at all nodes are summed as they come.
        beyond, by_v, by_d = tape[k, 0, size - 1] * inverses[0, size - 1], 0.0, 0.0
        for j in range(size - 2, -1, -1):
            own, here = dual[j] + tape[k, 2, j] * later, tape[k, 0, j] * inverses[0, j]
            by_masses[j], by_flux = by_masses[j] * (1.0 - gain) + own, h * (later - own)
            if v:
                by_velocity[k, j] = 0.5 * by_flux * (here + beyond)
            else:
                by_v += by_flux * (here + beyond)
            if d:
                by_diffusivity[k, j] = by_flux * inverses[1, j] * here
                by_diffusivity[k, j + 1] -= by_flux * inverses[1, j] * beyond
            else:
                by_d += by_flux * inverses[1, j] * (here - beyond)
            later, beyond = own, here
        by_absorbed = (by_lost[k] * lengths[k] - h * later) * beyond
        by_gamma[k, 0] = by_absorbed * diffusivity[k, 0]
        by_velocity[k, 0] += 0.5 * by_v
        by_diffusivity[k, 0] += by_d + by_absorbed * gamma[k, 0]
