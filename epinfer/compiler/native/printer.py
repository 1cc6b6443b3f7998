"""Straight-line Python source for a symbolic function and for its reverse-mode derivative.

The derivative visits each assignment v = g(u) from last to first, and adds v_bar dg/du to u_bar
(Griewank and Walther 2008).

Every symbol is printed as an array item or a numbered local, so no user text reaches the source.
"""

import hashlib
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import sympy

from epinfer.language.syntax.algebra import NUDGE, NUMPY_NAMES, TIME, Step, Weighted, derivative

Assignment = tuple[sympy.Symbol, sympy.Expr]

HEADER = """\
import numpy as np
from numba.types import float64, int64
from epinfer.compiler.native.buffers import INTEGERS, REALS, as_array, scratch
from epinfer.compiler.native.jit import c_function, fast_kernel, inlined
from epinfer.compiler.native.powers import lowered, nudged_log, raised
"""
# Numba takes some seconds over this many operands, and a derivative about trebles their number.
MOST_OPERANDS = 1200


def is_long(expressions: Iterable[sympy.Expr], *, derivative: bool = False) -> bool:
    """Whether they would take too long to compile. Equal parts count once."""
    pending, seen = list(expressions), set()
    left = MOST_OPERANDS // (3 if derivative else 1) - len(pending)
    while pending and left >= 0:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += getattr(node, "args", ())
            left -= len(getattr(node, "args", ()))
    return left < 0


class Program:
    """A function (x, c, t) -> outputs, built up from named intermediate values.

    The items of x, c and the outputs are `stride` apart.
    """

    def __init__(
        self, x: Sequence[sympy.Symbol], c: Sequence[sympy.Symbol], stride: int = 1
    ) -> None:
        self.x, self.c, self.stride = list(x), list(c), stride
        self.steps: list[Assignment] = []
        self.outputs: list[sympy.Expr] = []
        self._named: dict[sympy.Expr, sympy.Symbol] = {}

    def let(self, expression: sympy.Expr) -> sympy.Expr:
        """Compute the expression once and return the symbol that holds it."""
        expression = sympy.S(expression)
        if expression.is_Atom:
            return expression
        if expression not in self._named:
            self._named[expression] = _local("v", len(self.steps))
            self.steps.append((self._named[expression], expression))
        return self._named[expression]

    def share(self, expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
        """`let` each expression, computing the parts that they have in common once."""
        if is_long(expressions := list(expressions)):
            return list(map(self.let, expressions))
        common, reduced = sympy.cse(expressions, sympy.numbered_symbols("shared ", real=True))
        names: dict[sympy.Symbol, sympy.Expr] = {}
        for name, part in common:
            names[name] = self.let(part.xreplace(names))
        return [self.let(expression.xreplace(names)) for expression in reduced]

    def is_long(self, *, derivative: bool = False) -> bool:
        named = {name for name, _ in self.steps}
        outputs = (output for output in self.outputs if output not in named)
        return is_long([*(value for _, value in self.steps), *outputs], derivative=derivative)

    def forward(self, name: str, decorator: str = "fast_kernel") -> str:
        """`name(x, c, t, out)` sets `out`."""
        results = [(f"out[{i * self.stride}] =", value) for i, value in enumerate(self.outputs)]
        return self._function(decorator, f"{name}(x, c, t, out)", self.steps, results, {})

    def backward(self, name: str, decorator: str = "fast_kernel") -> str:
        """`name(x, c, t, seed, x_bar, c_bar)` adds the gradient of seed . out to the last two."""
        seeds = [_local("seed", i) for i in range(len(self.outputs))]
        pending: dict[sympy.Symbol, list[sympy.Expr]] = defaultdict(list)

        def spread(expression: sympy.Expr, weight: sympy.Expr) -> None:
            for term in sympy.Add.make_args(expression):
                for source in term.free_symbols - {TIME}:
                    pending[source].append(weight * derivative(term, source))

        for output, seed in zip(self.outputs, seeds, strict=True):
            spread(output, seed)
        steps = list(self.steps)
        for index, (target, expression) in reversed(list(enumerate(self.steps))):
            if target in pending:
                steps.append((_local("w", index), sympy.Add(*pending[target])))
                spread(expression, steps[-1][0])
        results = [
            (f"{array}[{i}] +=", sympy.Add(*pending[source]))
            for array, sources in (("x_bar", self.x), ("c_bar", self.c))
            for i, source in enumerate(sources)
            if source in pending
        ]
        places = {seed: f"seed[{i}]" for i, seed in enumerate(seeds)}
        signature = f"{name}(x, c, t, seed, x_bar, c_bar)"
        return self._function(decorator, signature, steps, results, places)

    def _function(
        self,
        decorator: str,
        signature: str,
        steps: list[Assignment],
        results: list[tuple[str, sympy.Expr]],
        places: dict[sympy.Symbol, str],
    ) -> str:
        places = places | {s: f"x[{i * self.stride}]" for i, s in enumerate(self.x)}
        places |= {s: f"c[{i * self.stride}]" for i, s in enumerate(self.c)}
        needed = set().union(*(value.free_symbols for _, value in results))
        live: list[Assignment] = []
        for target, expression in reversed(steps):
            if target in needed:
                needed |= expression.free_symbols
                live.insert(0, (target, expression))
        # All inputs are read before any output is written, so that LLVM need not fear overlap.
        names = {TIME: "t"}
        writer = _Writer(names, live)
        for source, place in places.items():
            if source in needed:
                names[source] = place.replace("[", "").rstrip("]")
                writer.lines.append(f"{names[source]} = {place}")
        for target, expression in live:
            names[target] = target.name.replace(" ", "")
            writer.write(f"{names[target]} =", expression)
        for place, value in results:
            writer.write(place, value)
        body = "".join(f"    {line}\n" for line in (*writer.lines, "return 0"))
        return f"\n\n@{decorator}\ndef {signature}:\n{body}"


def _local(stem: str, index: int) -> sympy.Symbol:
    # No name in a model can hold a space.
    return sympy.Symbol(f"{stem} {index}", real=True)


class _Writer:
    """The `lines` of a function. Each power and each call is computed once, and then has a name.

    The text does not depend on what the user called things, so that such models share their code.
    """

    def __init__(self, names: dict[sympy.Symbol, str], steps: list[Assignment]) -> None:
        self.names = names
        # An exponent that is another less a whole number must be seen as such.
        self._shifts = {name: value for name, value in steps if value.as_coeff_Add()[1].is_Symbol}
        self.lines: list[str] = []
        self._depths: dict[str, int] = {}
        self._new: list[tuple[int, str]] = []

    def write(self, target: str, value: sympy.Expr) -> None:
        code = self._code(value)
        self.lines += [*(line for _, line in sorted(self._new)), f"{target} {code}"]
        self._new.clear()

    def _once(self, code: str) -> str:
        name = "once" + hashlib.sha256(code.encode()).hexdigest()[:12]
        if name not in self._depths:
            inner = (self._depths[used] for used in re.findall(r"once\w+", code))
            self._depths[name] = 1 + max(inner, default=0)
            self._new.append((self._depths[name], f"{name} = {code}"))
        return name

    def _code(self, node: sympy.Expr) -> str:
        if node.is_Symbol:
            return self.names[node]
        if node.is_Atom:
            value = float(node) if node.is_extended_real else math.nan
            return repr(value).replace("inf", "np.inf").replace("nan", "np.nan")
        parts = list(map(self._code, node.args))
        if node.is_Add or node.is_Mul:
            return _balanced(sorted(parts), " + " if node.is_Add else " * ")
        if isinstance(node, Weighted):
            terms = zip(node.weights, parts, strict=True)
            return _balanced([f"{weight!r} * {part}" for weight, part in terms], " + ")
        if isinstance(node, Step):
            return self._once(f"1.0 * ({parts[0]} > 0.0)")
        if node.is_Pow:
            return self._power(node, parts[0])
        if node.func is sympy.log and (base := _unnudged(node.args[0])) != node.args[0]:
            return self._once(f"nudged_log({self._with_log(base)}, {parts[0]})")
        return self._once(f"np.{NUMPY_NAMES[node.func]}({', '.join(parts)})")

    def _power(self, node: sympy.Expr, nudged: str) -> str:
        if node.exp.is_Integer:
            factor = self._once(f"1.0 / {nudged}") if node.exp < 0 else nudged
            return factor if node.exp == -1 else self._once(f"({factor}) ** {abs(node.exp)}")
        if node.exp == sympy.S.Half:
            return self._once(f"np.sqrt({nudged})")
        base = _unnudged(node.base)
        drop, rest = node.exp.xreplace(self._shifts).as_coeff_Add()
        drop, exponent = (-drop, rest) if drop.is_Integer and drop < 0 else (0, node.exp)
        power = self._once(f"raised({self._with_log(base)}, {self._code(exponent)})")
        if base == node.base and not drop:
            return power
        return self._once(
            f"lowered({self._code(base)}, {power}, {self._code(exponent)}, {drop}, {nudged})"
        )

    def _with_log(self, base: sympy.Expr) -> str:
        code = self._code(base)
        return f"{code}, {self._once(f'np.log({code})')}"


def _unnudged(node: sympy.Expr) -> sympy.Expr:
    """The base of a power as it was before its derivatives."""
    nudge, rest = node.as_coeff_Add()
    return rest if nudge.is_Float and NUDGE <= nudge < 10 * NUDGE else node


def _balanced(parts: list[str], sign: str) -> str:
    """Join with brackets, since Python's compiler recurses once for each term of a long sum."""
    if len(parts) > 16:
        parts = [
            _balanced(parts[: len(parts) // 2], sign),
            _balanced(parts[len(parts) // 2 :], sign),
        ]
    return f"({sign.join(parts)})"
