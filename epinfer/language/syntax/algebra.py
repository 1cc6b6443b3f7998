"""Parsed expressions as SymPy objects, and their numerical values.

SymPy objects are built from the parse tree, node by node. SymPy never sees the user's text.
"""

import functools
import hashlib
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from epinfer.language.syntax.expressions import Expression, Line, Node


@functools.lru_cache(maxsize=100_000)
def symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)


TIME = symbol("t")
POPULATION = symbol("N")
# What a derivative adds to the base of a power, to keep it from zero.
NUDGE = 1e-30


class Step(sympy.Function):
    """1 where the argument is positive and 0 elsewhere, with derivative 0."""

    is_nonnegative = True

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return sympy.Integer(int(bool(x > 0))) if x.is_Number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class Larger(sympy.Function):
    """The maximum of two values. SymPy's own Max brings delta functions into derivatives."""

    is_real = True

    @classmethod
    def eval(cls, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr | None:
        return max(a, b) if a.is_Number and b.is_Number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        first = Step(self.args[0] - self.args[1])
        return first if argindex == 1 else 1 - first


class Weighted(sympy.Function):
    """A long sum with positive `weights`, such as a row of a contact matrix times the infected.

    Written out, each of its products would be an object for SymPy to make and to search.
    """

    is_real = True
    weights: tuple[float, ...]

    @classmethod
    def eval(cls, *terms: sympy.Expr) -> sympy.Expr | None:
        return weighted(cls.weights, terms) if any(term.is_Number for term in terms) else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.Float(self.weights[argindex - 1], precision=53)

    def _eval_is_nonnegative(self) -> bool | None:
        return all(term.is_nonnegative for term in self.args) or None

    def _eval_is_extended_nonnegative(self) -> bool | None:
        return self._eval_is_nonnegative()


def weighted(weights: Sequence[float], terms: Sequence[sympy.Expr]) -> sympy.Expr:
    pairs = list(zip(weights, terms, strict=True))
    long = [(w, term) for w, term in pairs if w > 0 and not term.is_Number]
    if len(long) <= MOST_WRITTEN_TERMS or len({w for w, _ in long}) == 1:
        return sympy.Add(*(_number(w) * term for w, term in pairs))
    rest = (_number(w) * term for w, term in pairs if w <= 0 or term.is_Number)
    kept, arguments = zip(*long, strict=True)
    return sympy.Add(_with_weights(kept)(*arguments), *rest)


@functools.cache
def _with_weights(weights: tuple[float, ...]) -> type[Weighted]:
    # SymPy orders and compares functions by the names of their classes.
    digest = hashlib.sha256(np.array(weights).tobytes()).hexdigest()[:16]
    return type(f"Weighted_{digest}", (Weighted,), {"weights": weights})


_BUILDERS: dict[str, Callable[..., sympy.Expr]] = {
    "sum": sympy.Add,
    "product": sympy.Mul,
    "negative": operator.neg,
    "reciprocal": lambda x: 1 / x,
    "exp": sympy.exp,
    "log": sympy.log,
    "sqrt": sympy.sqrt,
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tanh": sympy.tanh,
    "abs": lambda x: Larger(x, -x),
    "max": lambda *xs: functools.reduce(Larger, xs),
    "min": lambda *xs: -functools.reduce(Larger, [-x for x in xs]),
    "power": sympy.Pow,
}

# NumPy's name for every function that a model or its derivatives can hold.
NUMPY_NAMES = {
    sympy.exp: "exp",
    sympy.log: "log",
    sympy.sin: "sin",
    sympy.cos: "cos",
    sympy.tanh: "tanh",
    sympy.Abs: "abs",
    sympy.sign: "sign",
    Larger: "maximum",
}
MAX_EXPONENT = 100
MOST_WRITTEN_TERMS = 6


def to_sympy(expression: Expression, meaning: Callable[[str], sympy.Expr]) -> sympy.Expr:
    """Build the expression, with `meaning` supplying what each name stands for."""

    def build(node: Node) -> sympy.Expr:
        if node.head == "name":
            return meaning(node.text)
        if node.head == "number":
            return _number(float(node.text))
        if node.head == "delay":
            raise expression.line.error("A delay can stand only in an observation itself.")
        if node.subscripts:
            raise expression.line.error(
                'Subscripts and sums need a model with indices, as in compartments = ["S[age]"].'
            )
        arguments = [build(argument) for argument in node.arguments]
        if node.head == "weighted":
            return weighted(node.weights, arguments)
        if node.head not in ("sum", "product") and all(a.is_Number for a in arguments):
            return _fold(node.head, arguments, expression.line)
        if node.head == "power" and arguments[1].is_Number and abs(arguments[1]) > MAX_EXPONENT:
            raise expression.line.error(f"An exponent is beyond the limit, {MAX_EXPONENT}.")
        result = _BUILDERS[node.head](*arguments)
        if result.has(sympy.I) or not math.isfinite(result.as_coeff_Mul()[0]):
            raise expression.line.error("The expression has no finite real value.")
        return result

    return build(expression.tree)


def _number(value: float) -> sympy.Expr:
    # Whole numbers and halves stay exact, so that x^2 and x^0.5 keep their cheap forms.
    exact = abs(value) < 1e15 and (2 * value).is_integer()
    return sympy.Rational(int(2 * value), 2) if exact else sympy.Float(value, precision=53)


def _fold(head: str, numbers: list[sympy.Expr], line: Line) -> sympy.Expr:
    """Arithmetic on plain numbers is done in floating point, where 9^9^9 cannot hang."""
    stand_ins = [symbol(str(i)) for i in range(len(numbers))]
    values = {s.name: float(number) for s, number in zip(stand_ins, numbers, strict=True)}
    value = float(evaluate(_BUILDERS[head](*stand_ins), values))
    if not math.isfinite(value):
        raise line.error("The expression has no finite value: look for 1/0, log(0) or overflow.")
    return _number(value)


def derivative(expression: sympy.Expr, x: sympy.Symbol) -> sympy.Expr:
    """The derivative, written so that a power such as I^alpha gives no 0/0 when I is zero."""
    if expression.is_Atom or x not in expression.free_symbols:
        return sympy.S.One if expression == x else sympy.S.Zero
    inner = [derivative(part, x) for part in expression.args]
    return sympy.Add(*(by_argument(expression, i) * d for i, d in enumerate(inner) if d != 0))


def by_argument(expression: sympy.Expr, i: int) -> sympy.Expr:
    """The derivative of the outermost operation in its argument i."""
    parts = expression.args
    if expression.is_Add:
        return sympy.S.One
    if expression.is_Mul:
        return sympy.Mul(*parts[:i], *parts[i + 1 :])
    if not expression.is_Pow:
        return expression.fdiff(i + 1)
    base = parts[0] if parts[1].is_Integer else parts[0] + NUDGE
    return parts[1] * base ** (parts[1] - 1) if i == 0 else expression * sympy.log(base)


def partials(
    expression: sympy.Expr, variables: Collection[sympy.Symbol]
) -> dict[sympy.Symbol, sympy.Expr]:
    """The `derivative` in each of the `variables` that occurs, from one pass over the tree."""
    if expression.is_Atom:
        return {expression: sympy.S.One} if expression in variables else {}
    terms = defaultdict(list)
    for i, part in enumerate(expression.args):
        if inner := partials(part, variables):
            outer = by_argument(expression, i)
            for x, value in inner.items():
                terms[x].append(outer if value is sympy.S.One else outer * value)
    return {x: sympy.Add(*own) for x, own in terms.items()}


def names_in(*expressions: sympy.Expr) -> list[str]:
    """The sorted names of the symbols in the expressions."""
    return sorted({s.name for expression in expressions for s in expression.free_symbols})


# SymPy takes many microseconds to give the value of a fraction.
_as_float = functools.lru_cache(maxsize=4096, typed=True)(np.float64)


def evaluate(expression: sympy.Expr, values: Mapping[str, Any], library: Any = np) -> Any:
    """The numerical value, where `values` maps names to numbers or arrays that broadcast.

    `library` is NumPy, or another module with its functions whose arrays `values` then holds.
    """
    if expression.is_Atom:
        return _evaluator(expression, library)(values)
    with np.errstate(all="ignore"):
        return _evaluator(expression, library)(values)


@functools.lru_cache(maxsize=2**16)
def _evaluator(node: sympy.Expr, library: Any) -> Callable[[Mapping[str, Any]], Any]:
    """Reading SymPy's tree takes longer than the arithmetic on small arrays, so it is read once."""
    if node.is_Symbol:
        name = node.name
        if library is np:
            return lambda values: np.asarray(values[name], float)
        return operator.itemgetter(name)
    if node.is_Atom:
        number = _as_float(node)
        return lambda values: number
    parts = [_evaluator(argument, library) for argument in node.args]
    if node.is_Add or node.is_Mul or node.is_Pow:
        join = operator.add if node.is_Add else operator.mul if node.is_Mul else operator.pow
        if len(parts) == 2:
            left, right = parts
            return lambda values: join(left(values), right(values))
        return lambda values: functools.reduce(join, [part(values) for part in parts])
    if isinstance(node, Weighted):
        weights = node.weights
        return lambda values: sum(map(operator.mul, weights, [part(values) for part in parts]))
    if isinstance(node, Step):
        return lambda values: np.heaviside(parts[0](values), 0.0)
    function = getattr(library, NUMPY_NAMES[node.func])
    return lambda values: function(*[part(values) for part in parts])


def evaluate_all(expressions: Iterable[sympy.Expr], values: Mapping[str, Any]) -> np.ndarray:
    """Values of several expressions, shape (*broadcast shape of `values`, expressions)."""
    items = list(expressions)
    shape = np.broadcast_shapes(*(np.shape(value) for value in values.values()))
    result = np.empty((*shape, len(items)))
    for index, expression in enumerate(items):
        result[..., index] = evaluate(expression, values)
    return result


def split_coefficients(
    expressions: Iterable[sympy.Expr], variables: Collection[sympy.Symbol]
) -> tuple[list[sympy.Expr], dict[sympy.Symbol, sympy.Expr]]:
    """Replace each part that is free of `variables` by a numbered symbol.

    `R0 * gamma * S * I / N` becomes `c0 * S * I`. Inner loops then skip the constant arithmetic,
    and models that differ only in how their rates are parametrised share compiled code.
    """
    found: dict[sympy.Expr, sympy.Symbol] = {}

    @functools.cache
    def varies(node: sympy.Expr) -> bool:
        return any(map(varies, node.args)) if node.args else node in variables

    @functools.cache
    def replace(node: sympy.Expr) -> sympy.Expr:
        if not varies(node):
            name = symbol(f"coefficient {len(found):04}")
            return found.setdefault(node, name) if node.free_symbols else node
        if node.is_Add or node.is_Mul:
            constant = node.func(*(part for part in node.args if not varies(part)))
            return node.func(replace(constant), *map(replace, filter(varies, node.args)))
        parts = tuple(map(replace, node.args))
        return node if parts == node.args else node.func(*parts)

    replaced = [replace(expression) for expression in expressions]
    return replaced, {name: value for value, name in found.items()}
