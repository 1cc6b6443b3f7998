"""The moment equations of a model, with their integrator.

Flow j has the jump v_j (n,) and the rate a_j(x). The mean m (n,) and covariance P (n, n) follow

    dm/dt = f = sum_j v_j a_j        dP/dt = J P + P J' + sum_j v_j v_j' a_j

with J the Jacobian of f, and with more diffusion where a rate has white noise. Taking each a_j at m
gives the linear noise approximation (Kurtz 1971; van Kampen 1981). Adding tr(a_j'' P) / 2 gives a
normal moment closure (Whittle 1957). The state z is m and then the packed P.

A small model's equations are written out and compiled into the integrator. The others use `loops`.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sympy
from numba.types import float64, int64

from epinfer.compiler.native.buffers import REALS
from epinfer.compiler.native.cache import load_generated
from epinfer.compiler.native.context import closure
from epinfer.compiler.native.functions import compile_program, is_long
from epinfer.compiler.native.printer import HEADER, Program
from epinfer.compiler.ode import loops
from epinfer.compiler.ode.covariance import Blocks, Packing
from epinfer.compiler.ode.expansion import Expansion
from epinfer.compiler.ode.loop_tables import LoopTables
from epinfer.compiler.ode.vectors import MOST_WRITTEN_OUT
from epinfer.language.dynamics import Dynamics
from epinfer.language.network import Flow
from epinfer.language.syntax.algebra import TIME, split_coefficients, symbol

# What the equations carry: the mean alone, the linear-noise covariance too, or that covariance
# with its effect on the mean of each nonlinear rate.
MEAN, LINEAR, SECOND_ORDER = range(3)

_FORWARD = """
from epinfer.compiler.ode.runge_kutta import advance, retreat, variance_at


@c_function(REALS, REALS, float64, REALS, REALS, int64, fast=True)
def forward(z, c, end, control, tape, room):
    return advance(slope, variance_at, {size}, z, {n}, {variances}, z, c, end, control, tape, room)
"""
_BACKWARD = """

@c_function(REALS, REALS, REALS, REALS, int64, fast=True)
def backward(z_bar, c, c_bar, tape, steps):
    return retreat(pullback, {size}, {size}, z_bar, z_bar, c, c_bar, tape, steps)
"""
# The arguments of `retreat` and `carry` end with these.
_TAPE = (REALS, REALS, REALS, int64)


@dataclass(frozen=True)
class Moments:
    """Addresses of `advance` and `retreat` for one model, and the coefficients c they take."""

    advance: int
    retreat: int
    packing: Packing
    coefficients: tuple[sympy.Expr, ...]

    @property
    def size(self) -> int:
        return self.packing.size


@functools.lru_cache(maxsize=64)
def compile_moments(
    dynamics: Dynamics, order: int, *, derivative: bool, blocks: Blocks | None = None
) -> Moments:
    """With `blocks`, the covariance between them is neglected."""
    n = len(dynamics.names)
    packing = Packing(n, () if order == MEAN else blocks or (tuple(range(n)),))
    equations = _Equations(dynamics, packing, order)
    rates = (flow.rate for flow in equations.dynamics.flows)
    small = packing.size <= MOST_WRITTEN_OUT and len(packing.blocks) <= 1 and not is_long(rates)
    addresses = (_written_out if small else _in_loops)(equations, order, derivative)
    return Moments(*addresses, packing, tuple(equations.coefficients.values()))


@functools.lru_cache(maxsize=64)
def compile_carry(dynamics: Dynamics, packing: Packing, order: int) -> int:
    """The address of `loops.carry`, for the tape and the coefficients of the model's Moments."""
    equations = _Equations(dynamics, packing, order)
    tables = LoopTables(equations.dynamics, packing, equations.expansions)
    fields, program = tables.fields({}), equations.program()
    program.outputs = [*[sympy.S.Zero] * packing.n, *equations.closed(tables.factors)]
    local = compile_program(program, as_tables=True).forward
    return closure(loops.carry, _TAPE, loops.LoopRecord, local=local, local_adjoint=0, **fields)


class _Equations:
    """The dynamics in terms of the `coefficients`, with symbols for the covariance."""

    def __init__(self, dynamics: Dynamics, packing: Packing, order: int) -> None:
        flows = dynamics.flows
        parts, self.coefficients = split_coefficients(
            [*(flow.rate for flow in flows), *(flow.noise for flow in flows)],
            {TIME, *dynamics.variables},
        )
        self.dynamics = dynamics.with_rates(parts[: len(flows)]).with_noises(parts[len(flows) :])
        self.packing, self._entries = packing, dict(enumerate(dynamics.variables))
        self.expansions = [self._expansion(block) for block in packing.blocks]
        # Symbols hold the places of the factors on powers, which count as constants in a Jacobian.
        self._factors: dict[sympy.Expr, sympy.Symbol] = {}
        if order == SECOND_ORDER:
            self.dynamics = self.dynamics.with_rates(
                [*map(self._with_factors, self.dynamics.flows)]
            )

    def _with_factors(self, flow: Flow) -> sympy.Expr:
        found = self._home(flow).power_factors(flow.rate) if flow.jump else {}
        for factor in found.values():
            self._factors.setdefault(factor, symbol(f"power factor {len(self._factors)}"))
        return flow.rate.xreplace({node: node * self._factors[f] for node, f in found.items()})

    def closed(self, expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
        """With the factors on powers written out."""
        written = {name: factor for factor, name in self._factors.items()}
        return [expression.xreplace(written) for expression in expressions]

    def _home(self, flow: Flow) -> Expansion:
        """A rate is curved in the place that it takes from. Its dependence on others is weak."""
        source = self.dynamics.names.index(min(flow.jump, key=flow.jump.__getitem__))
        return self.expansions[self.packing.homes[source][0]]

    def _expansion(self, block: tuple[int, ...]) -> Expansion:
        variables = {self.dynamics.variables[i]: k for k, i in enumerate(block)}
        return Expansion(variables, lambda k, m: self.entry(block[k], block[m]))

    def entry(self, i: int, j: int) -> sympy.Symbol:
        name = symbol(f"covariance {max(i, j), min(i, j)}")
        return self._entries.setdefault(self.packing.place(i, j) or 0, name)

    def program(self) -> Program:
        return Program(self.inputs(), list(self.coefficients))

    def inputs(self) -> list[sympy.Symbol]:
        """The items of z. Only the entries that were asked for so far have names."""
        unread = symbol("not read")
        return [self._entries.get(place, unread) for place in range(self.packing.size)]

    def expected(
        self, program: Program, order: int, others: Iterable[sympy.Expr]
    ) -> tuple[Dynamics, list[sympy.Expr]]:
        """The dynamics with each rate's expected value, and the `others`, which share its parts."""
        flows, count = self.dynamics.flows, len(self.dynamics.flows)
        bends = [
            self._home(flow).bend(flow.rate)
            if flow.jump and order == SECOND_ORDER
            else sympy.S.Zero
            for flow in flows
        ]
        shared = program.share(self.closed([*(flow.rate for flow in flows), *bends, *others]))
        pairs = zip(shared[:count], shared[count:], strict=False)
        rates = [_damped(program, value, bend) if bend != 0 else value for value, bend in pairs]
        return self.dynamics.with_rates(rates), shared[2 * count :]

    def diffusion(self, expected: Dynamics) -> dict[int, sympy.Expr]:
        """The entries of Q, by their places in z."""
        entries = expected.diffusion_entries.items() if self.packing.blocks else ()
        return {at: q for (i, j), q in entries if j <= i and (at := self.packing.place(i, j))}


def _damped(program: Program, at_mean: sympy.Expr, bend: sympy.Expr) -> sympy.Expr:
    """E a(x) = a(m) + tr(a'' P) / 2, damped so that the rate changes by at most half.

    Undamped, the term drives rates below zero once the spread is as large as the mean.
    """
    term, square = program.let(bend), program.let(at_mean**2)
    damping = program.let(1 / (square + term**2 + 1e-100))
    return program.let(at_mean + term * program.let(square * damping))


def _written_out(equations: _Equations, order: int, derivative: bool) -> tuple[int, int]:
    dynamics, packing = equations.dynamics, equations.packing
    rows = enumerate(dynamics.jacobian if packing.blocks else [])
    jacobian = {(i, k): value for i, row in rows for k, value in enumerate(row) if value != 0}
    cov = {(i, j): equations.entry(i, j) for i in packing.homes for j in packing.homes}
    program = equations.program()
    expected, slopes = equations.expected(program, order, jacobian.values())
    terms: dict[Any, list[sympy.Expr]] = defaultdict(list)
    for (i, k), value in zip(jacobian, slopes, strict=True):
        for j in packing.homes:
            terms[packing.place(i, j)].append((2 if i == j else 1) * value * cov[k, j])
    diffusion = equations.diffusion(expected)
    rest = (sympy.Add(*terms[at], diffusion.get(at, 0)) for at in range(packing.n, packing.size))
    program.outputs = [*expected.drift, *rest]

    sizes = {"size": packing.size, "n": packing.n, "variances": len(packing.homes)}
    source = program.forward("slope") + program.backward("pullback") * derivative
    module = load_generated(HEADER + source + (_FORWARD + _BACKWARD * derivative).format(**sizes))
    return module.forward.address, module.backward.address if derivative else 0


def _in_loops(equations: _Equations, order: int, derivative: bool) -> tuple[int, int]:
    dynamics, program = equations.dynamics, equations.program()
    tables = LoopTables(dynamics, equations.packing, equations.expansions)
    expected, factors = equations.expected(program, order, tables.factors)
    fields = tables.fields(equations.diffusion(expected))
    program.x = equations.inputs()
    program.outputs = [*expected.drift, *factors, *tables.factors[len(factors) :]]

    local = compile_program(program, derivative=derivative)
    fields |= {"local": local.forward, "local_adjoint": local.backward}
    forward = (REALS, REALS, float64, REALS, REALS, int64)
    advance = closure(loops.advance, forward, loops.LoopRecord, **fields)
    if not derivative:
        return advance, 0
    return advance, closure(loops.retreat, (REALS, *_TAPE), loops.LoopRecord, **fields)
