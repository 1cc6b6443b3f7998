import numpy as np
import pytest
from numba.types import float64

from epinfer.compiler.native.buffers import REALS, passed, prototype
from epinfer.compiler.native.functions import compile_function
from epinfer.language.syntax.algebra import derivative, evaluate, symbol


@pytest.mark.parametrize(
    ("base", "exponent"), [(3.7, 0.9), (0.0, 0.9), (1e-20, 0.5), (-2.0, 3.0), (1e-8, 41.0)]
)
def test_derivatives_that_share_a_power_have_their_own_values(base, exponent):
    x, a = symbol("x"), symbol("a")
    first = derivative(x**a, x)
    outputs = (x**a, first, derivative(first, x), (x + 1) ** -2)
    function = prototype(REALS, REALS, float64, REALS)(
        compile_function(outputs, (x,), (a,)).forward
    )
    inputs, out = np.array([[base], [exponent]]), np.empty(len(outputs))
    function(*passed(*inputs), 0.0, *passed(out))
    expected = [evaluate(output, {"x": base, "a": exponent}) for output in outputs]
    np.testing.assert_allclose(out, expected, rtol=1e-13)


@pytest.mark.parametrize("exponent", [0.0, 0.97, 2.5])
@pytest.mark.parametrize("base", [0.0, 0.3, 4e6])
def test_the_adjoint_of_a_power_is_its_closed_form(base, exponent):
    x, a = symbol("x"), symbol("a")
    address = compile_function((x**a,), (x,), (a,), derivative=True).backward
    inputs, bars = np.array([[base], [exponent]]), np.zeros((2, 1))
    seed, function = np.ones(1), prototype(REALS, REALS, float64, REALS, REALS, REALS)(address)
    function(*passed(*inputs), 0.0, *passed(seed, *bars))
    # At 0, derivatives take the base to be 1e-30.
    near = base or 1e-30
    expected = [exponent * near ** (exponent - 1), base**exponent * np.log(near)]
    np.testing.assert_allclose(bars.ravel(), expected, rtol=1e-13)
