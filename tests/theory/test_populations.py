"""Models whose N is not the total of their compartments, as with hosts and vectors."""

import numpy as np
import pytest

import epinfer as ep

MODEL = """
compartments = ["S", "I", "U", "V"]
infected = ["I", "V"]
[transitions]
bite = "S -> I @ a * V * S / N"
cure = "I -> S @ 0.1 * I"
feed = "U -> V @ 0.2 * U * I / N"
replace = "V -> U @ 0.2 * V"
[observe]
vectors = "Binomial(U, 0.9)"
[priors]
a = "LogNormal(-2, 0.5)"
[initial]
I = 30
V = 20
"""
STARTS = ['S = "N - I"\nU = "2 * N - V"', "S = 970\nU = 1980"]


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("initial", [None, "stationary"])
def test_each_population_keeps_its_size(start, initial):
    options = {"population": 1000, "initial": initial, "seed": 1}
    run = ep.simulate(MODEL + start, {"a": 0.1}, times=range(20), replicates=3, **options)
    assert (run.S + run.I == 1000).all()
    assert (run.U + run.V == 2000).all()


@pytest.mark.parametrize("start", STARTS)
def test_the_equilibrium_is_that_of_ross(start):
    found = ep.analyze(MODEL + start, {"a": 0.1}, population=1000)
    assert found.R0.item() == pytest.approx(np.sqrt(2))
    assert found.equilibrium.sel(compartment=["I", "V"]).values == pytest.approx([1000 / 3, 500])


def test_more_vectors_than_n_are_fitted_and_forecast():
    options = {"population": 1000, "seed": 1}
    run = ep.simulate(MODEL + STARTS[0], {"a": 0.1}, times=range(0, 200, 5), **options)
    fit = ep.fit(MODEL + STARTS[0], run["vectors"][0, 1:], progress=False, **options)
    assert fit.posterior["a"].mean() == pytest.approx(0.1, abs=3 * float(fit.posterior["a"].std()))
    ahead = ep.forecast(fit, horizon=2, seed=1)
    assert (ahead.S + ahead.I == 1000).all()
    assert (ahead.U + ahead.V == 2000).all()


def test_an_n_that_is_the_size_of_nothing_is_refused():
    with pytest.raises(ep.ArgumentError, match="adds up to 3000.*size of one population"):
        ep.simulate(MODEL + STARTS[1], {"a": 0.1}, times=[0, 1], population=900)


OUTBREAK = """
compartments = ["S", "I", "R", "U", "V"]
infected = ["I", "V"]
[initial]
I = 20
S = "N - I"
U = "2 * N"
[transitions]
bite = "S -> I @ 0.13 * V * S / N"
cure = "I -> R @ 0.15 * I"
"""
FEED = 'feed = "U -> V @ 0.13 * U * I / N"\n'


@pytest.mark.parametrize(
    "carriers",
    [
        FEED + 'replace = "V -> U @ 0.1 * V"',
        FEED + 'hatch = "-> U @ 0.2 * N"\ndie = "U -> @ 0.1 * U"\ndie_ill = "V -> @ 0.1 * V"',
        'shed = "-> V @ 0.3 * I"\ndecay = "V -> @ 0.1 * V"',
    ],
    ids=["replaced vectors", "vectors that are born and die", "reservoir"],
)
def test_final_size_and_peak_are_of_the_hosts(carriers):
    found = ep.analyze(OUTBREAK + carriers, {}, population=1e4)
    times = np.append(np.arange(0, 300, 0.1), 5000)
    path = ep.simulate(OUTBREAK + carriers, {}, population=1e4, times=times, method="ode")
    assert found.final_size == pytest.approx(path.R.max().item() / 1e4, rel=1e-4)
    assert found.peak_prevalence == pytest.approx(path.I.max().item() / 1e4, rel=1e-4)


def test_two_patches_of_n_each_have_the_final_size_of_one():
    model = """
    compartments = ["S", "I", "R", "U", "V", "W"]
    infected = ["I", "V"]
    initial = { I = 1, S = "N - I", V = 1, U = "N - V" }
    [transitions]
    here = "S -> I @ S * (I + V) / N"
    there = "U -> V @ U * (I + V) / N"
    cure_here = "I -> R @ I"
    cure_there = "V -> W @ V"
    """
    assert 1 - ep.analyze(model, {}, population=1e9).final_size == pytest.approx(0.203188, abs=1e-6)


def test_a_closed_model_without_n_keeps_the_size_in_its_file(declare):
    flows = "S -> I @ 0.002 * S * I", "I -> S @ I"
    model = declare("S I", "I", *flows, extra="[initial]\nS = 999\nI = 1")
    assert ep.analyze(model, {}).equilibrium.values == pytest.approx([500, 500])
    run = ep.simulate(model, {}, times=[0, 1], initial="stationary", seed=1)
    assert (run.S + run.I == 1000).all()
