"""epinfer beside its peers, for docs/speed.md.

    python benchmarks/speed.py PEERS_PYTHON [ROW ...]

The rows are filter, scan, ages, school, simulation, verify, london, front, startup and cores.
The last two compare the time waited, and the others CPU time.

PEERS_PYTHON has benchmarks/peers/requirements.txt installed; `make benchmark` sees to that. The two
sides take turns on the same core, and their answers must agree. Use an otherwise idle machine.
"""

import ctypes
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import structured
from peers.serve import seconds_per_call

import epinfer as ep
from epinfer.inference.compat.libraries import az
from epinfer.inference.posing import pose_in_text, priors_of
from epinfer.inference.sampler.nuts import Settings
from epinfer.inference.sampler.posterior import draw_posterior
from epinfer.kinds.choose import make_likelihood
from epinfer.likelihood import base
from epinfer.likelihood.problem import Problem
from epinfer.timevarying.timeline import Timeline

Result = dict[str, Any]

ROUNDS = 5
ROOT, RELEASE = Path(__file__).resolve().parents[1], "a4ac05c"
TRUTH = {"beta": 0.5, "gamma": 0.2, "omega": 0.02, "rho": 0.5}
SIRS: dict[str, Any] = {"population": 1e5, "initial": {"S": 40_000, "I": 5455, "R": 54_545}}
REPORTED = {"cases": "Binomial(infection, rho)"}
SCHOOL = ["sir", "school", "-N", "763", "--observe", "in_bed ~ Poisson(I)", "--initial", "I=1"]


@contextmanager
def on_one_core() -> Iterator[None]:
    """Child processes inherit the choice. Only Linux offers it."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(before)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def race(
    peer: str,
    task: Any,
    ours: dict[str, Callable[[], Result]],
    allowed: Any,
    rounds: int = ROUNDS,
    exact: float | None = None,
) -> None:
    """Print each of our forms against a peer. `allowed` is the most that the answers may differ."""
    command = [sys.argv[1], str(Path(__file__).with_name("peers") / f"{peer}.py")]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with on_one_core(), subprocess.Popen(command, **pipes) as child:
        print(json.dumps(task), file=child.stdin, flush=True)
        runs: dict[str, list[Result]] = {label: [] for label in (peer, *ours)}
        for _ in range(rounds):
            print(file=child.stdin, flush=True)
            runs[peer].append(json.loads(child.stdout.readline()))
            for label, run in ours.items():
                runs[label].append(run())
    theirs = statistics.median(result["seconds"] for result in runs[peer])
    print(f"{peer} {runs[peer][0].get('note', '')}: {theirs * 1e6:.4g} us")
    for label in ours:
        gaps = np.abs(np.subtract(runs[label][0]["answer"], runs[peer][0]["answer"]))
        if np.any(gaps > allowed):
            sys.exit(f"The answers differ: {runs[label][0]} and {runs[peer][0]}")
        own = statistics.median(result["seconds"] for result in runs[label])
        print(f"  {label}: {own * 1e6:.4g} us, {theirs / own:.2f} times as fast; gap {gaps[0]:.1g}")
    if exact is not None:
        errors = (f"{label} {abs(run[0]['answer'][0] - exact):.0e}" for label, run in runs.items())
        print("  errors:", ", ".join(errors))


def sirs_data() -> Any:
    paths = ep.simulate("sirs", TRUTH, times=range(0, 1401, 7), observe=REPORTED, seed=1, **SIRS)
    return paths[["cases"]].isel(replicate=0, time=slice(1, None), drop=True)


def gradient_of(data: Any, tolerance: float | None) -> Callable[[], Result]:
    """The C function that the sampler calls. Without a tolerance it takes one step a day."""
    options = {"observe": REPORTED, "priors": dict.fromkeys(TRUTH), "fixed": {}, **SIRS}
    likelihood = make_likelihood(Problem(ep.load_model("sirs"), data, method="gaussian", **options))
    if tolerance is None:
        days = np.arange(7 * data.sizes["time"])
        likelihood.timeline = Timeline(np.append(days, len(days)) * 1.0, days[6::7], days % 7 == 6)
    likelihood = likelihood._with_tolerance(tolerance or 1e6)
    theta, y = np.array([TRUTH[name] for name in likelihood.free]), likelihood.y
    arrays = [theta, y, np.ones(len(y)), np.empty(len(y)), np.empty(len(theta))]
    address, context = (ctypes.c_int64 * 2).from_address(likelihood.handle.address)
    function, pointers = base._FUNCTION(address), [array.ctypes.data for array in arrays]

    def run() -> Result:
        seconds = seconds_per_call(lambda: function(context, *pointers, 1))
        gradient = likelihood.unpack(arrays[4])
        return {"seconds": seconds, "answer": [arrays[3].sum(), *(gradient[k] for k in TRUTH)]}

    return run


def filter_against(peer: str) -> None:
    data = sirs_data()
    forms = {"7 steps a week": None, "as accurate": 3e-5, "as a fit samples": 1e-2}
    ours = {label: gradient_of(data, tolerance) for label, tolerance in forms.items()}
    task = {"y": data["cases"].values.astype(float).tolist(), "theta": list(TRUTH.values())}
    # A parameter known to 1% then moves the log-likelihood by under 0.005 through this error.
    allowed = np.append(0.02, 0.5 / np.array(task["theta"]))
    race(peer, task, ours, allowed, exact=gradient_of(data, 1e-10)()["answer"][0])


def ages() -> None:
    """16 age groups, at pairs of settings whose errors in the log-likelihood are alike."""
    model = structured.age_groups(16)
    law = f"Normal(rho[a] * infection[a], {structured.SD})"
    data = structured.reports(model, law)
    likelihood = structured.likelihood_of(model, data, law, method="gaussian")
    # Each group has its own `rho` here, and the peer has one for all.
    owners = [list(structured.TRUTH).index(name.partition("[")[0]) for name in likelihood.free]
    theta = np.array(list(structured.TRUTH.values()))[owners]
    task = {name: np.asarray(model.arrays[name]).tolist() for name in ("size", "contacts")}
    task |= {"y": data["cases"].transpose("time", ...).values.tolist(), "sd": structured.SD}
    task |= {"I0": structured.SEEDS, "theta": list(structured.TRUTH.values())}

    def run(chosen: Any) -> Result:
        value, gradient = chosen.gradient(theta)
        answer = [value, *np.bincount(owners, gradient)]
        return {"seconds": seconds_per_call(lambda: chosen.gradient(theta)), "answer": answer}

    exact = likelihood._with_tolerance(1e-8).terms(theta).sum()
    allowed = np.append(0.01, 0.5 / np.array(task["theta"]))
    for tolerance, steps, dense in ((1e-2, 7, False), (1e-3, 14, False), (1e-2, 7, True)):
        ours = {f"tolerance {tolerance}": partial(run, likelihood._with_tolerance(tolerance))}
        race("jax_ages", task | {"steps": steps, "dense": dense}, ours, allowed, exact=exact)


def school() -> None:
    """Seconds for each effective draw, with a warm cache.

    The peer only samples. A whole fit also derives quantities and simulates a path for each draw.
    """
    priors = {"beta": "LogNormal(log(2), 0.5)", "gamma": "LogNormal(log(0.5), 0.5)"}
    priors["k"] = "LogNormal(log(10), 1)"
    options = {"population": 763, "initial": {"I": 1}, "priors": priors}
    options["observe"] = {"in_bed": "NegativeBinomial(I, k)"}

    def whole_fit(method: str = "lna") -> Any:
        quiet: dict[str, Any] = {"seed": 1, "cores": 1, "progress": False}
        return ep.fit("sir", "school", method=method, **quiet, **options).posterior

    def sampling() -> Any:
        likelihood = make_likelihood(pose_in_text("sir", "school", fixed=None, **options))
        settings, seed = Settings(1000, 400, 4, cores=1), np.random.SeedSequence(1)
        posterior = draw_posterior(likelihood, priors_of(likelihood), settings, seed)
        return likelihood.unpack(posterior.thetas)

    def run(sample: Callable[[], Any]) -> Result:
        seconds = statistics.median(timed(time.process_time, sample) for _ in range(ROUNDS))
        found = sample()
        draws = [np.reshape(np.asarray(found[name]), (4, -1)) for name in priors]
        ess = min(float(az.ess(array)) for array in draws)
        means, sds = (f(np.log(draws), axis=(1, 2)) for f in (np.mean, np.std))
        return {"seconds": seconds / ess, "answer": means, "sds": sds}

    ours = {"mode, tuning and draws": lambda: run(sampling), "whole fit": lambda: run(whole_fit)}
    ours["whole fit by particles"] = lambda: run(partial(whole_fit, "particle"))
    task = {"y": ep.example_data("school")["in_bed"].values.tolist()}
    # The peer's steps of a tenth of a day bias it a little.
    race("pypomp_school", task, ours, 0.5 * run(whole_fit)["sds"], rounds=1)


def simulation() -> None:
    """Seconds for each event, of the whole call of `simulate`."""

    def run(days: int, replicates: int) -> Result:
        began, options = time.process_time(), {"replicates": replicates, "seed": 1, "cores": 1}
        paths = ep.simulate("sirs", TRUTH, times=range(days + 1), **options, **SIRS)
        seconds = time.process_time() - began
        events = sum(int(paths[name].sum()) for name in ("infection", "recovery", "waning"))
        return {"seconds": seconds / events, "answer": [float(paths["I"].mean()), events]}

    for days, replicates in ((2000, 1), (400, 32)):
        ours = partial(run, days, replicates)
        task = {"rates": list(TRUTH.values())[:3], "initial": SIRS["initial"]}
        task |= {"days": days, "replicates": replicates}
        race("rebop_sirs", task, {f"{replicates} paths": ours}, 0.01 * np.array(ours()["answer"]))


def cores() -> None:
    data = ep.example_data("london").isel(time=slice(200))
    known = {"covariates": ep.example_data("london-demography"), "progress": False, "seed": 1}
    work: dict[str, Callable[[int], Any]] = {
        "128 replicates": lambda count: ep.simulate(
            "sirs", TRUTH, times=range(2001), replicates=128, seed=1, cores=count, **SIRS
        ),
        "a whole fit of 4 chains": lambda count: ep.fit(
            "measles", data, draws=500, cores=count, **known
        ),
    }
    # The fit is short, and says so each time.
    warnings.simplefilter("ignore", ep.EpinferWarning)
    for label, run in work.items():
        run(2)
        pairs = [[timed(time.perf_counter, run, count) for count in (1, 2)] for _ in range(2)]
        one, two = np.min(pairs, axis=0)
        print(f"{label}: {one:.2f} s on one core, {two:.2f} s on two, {one / two:.2f} times")


@contextmanager
def both_versions() -> Iterator[dict[str, Path]]:
    """The folders that hold the first release and this checkout."""
    with tempfile.TemporaryDirectory() as folder:
        tree = subprocess.run(
            ["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", folder], input=tree.stdout, check=True)
        yield {RELEASE: Path(folder), "now": ROOT}


def python_in(tree: Path, *arguments: str, cache: str | None = None) -> tuple[float, str]:
    """The CPU time and the output of a process. The `cache` is that of epinfer and of PyTensor."""
    env = os.environ | {"PYTHONPATH": str(tree)}
    if cache:
        env |= {"EPINFER_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    before = sum(os.times()[2:4])
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tree, env=env, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return sum(os.times()[2:4]) - before, done.stdout


def against_release(job: str, rounds: int = 1) -> None:
    script = str(ROOT / "benchmarks" / "peers" / "whole_job.py")
    with both_versions() as trees, on_one_core():
        turns = [
            [json.loads(python_in(tree, script, job)[1]) for tree in trees.values()]
            for _ in range(rounds)
        ]
    old, new = turns[0]
    if old["source"] == new["source"]:
        sys.exit(f"Both sides ran {new['source']}.")
    if np.any(np.abs(np.subtract(old["answer"], new["answer"])) > 0.5 * np.array(new["sds"])):
        sys.exit(f"The answers differ: {old} and {new}")
    before, now = np.median([[each["seconds"] for each in turn] for turn in turns], axis=0)
    print(f"{job} at {RELEASE}: {before:.3g} s, {old['ess']:.0f} effective draws")
    print(f"  now: {now:.3g} s, {new['ess']:.0f} effective draws, {before / now:.2f} times as fast")
    print(f"  for each effective draw: {before / now * new['ess'] / old['ess']:.2f} times")


def first_fit(tree: Path, cache: str) -> tuple[float, float]:
    """The time that the user waits, and the CPU time."""
    command = ["-m", "epinfer", "fit", *SCHOOL, "--seed", "1", "-o", f"{cache}/fit.nc"]
    began, (cpu, _) = time.perf_counter(), python_in(tree, *command, cache=cache)
    return time.perf_counter() - began, cpu


def startup() -> None:
    """Whole processes: a fit with an empty cache and then with a full one, and the bare imports."""
    with both_versions() as trees:
        fits = []
        for tree in [*trees.values()] * 3:
            # Python's own compiling of the sources belongs to installing them.
            python_in(tree, "-m", "compileall", "-q", "epinfer")
            with tempfile.TemporaryDirectory() as cache:
                fits.append([first_fit(tree, cache), first_fit(tree, cache)])
    old, new = np.median(fits[::2], axis=0), np.median(fits[1::2], axis=0)
    for label, before, now in zip(("first", "later"), old, new, strict=True):
        print(f"{label} epinfer fit at {RELEASE}: {before[0]:.1f} s, and {before[1]:.1f} s of CPU")
        print(f"  now: {now[0]:.1f} and {now[1]:.1f} s, {before[0] / now[0]:.2f} times as fast")
    for command in (["-c", "import pymc"], ["-c", "import epinfer"], ["-m", "epinfer", "--help"]):
        print(f"{command[-1]}: {min(python_in(ROOT, *command)[0] for _ in range(3)):.2f} s")


def timed(clock: Callable[[], float], function: Callable[..., Any], *arguments: Any) -> float:
    began = clock()
    function(*arguments)
    return clock() - began


if __name__ == "__main__":
    parts: dict[str, Callable[[], None]] = {
        "filter": lambda: filter_against("jax_filter"),
        "scan": lambda: filter_against("scan_filter"),
        **{part.__name__: part for part in (ages, school, simulation)},
        "verify": partial(against_release, "verify", 3),
        **{job: partial(against_release, job) for job in ("london", "front")},
        **{part.__name__: part for part in (startup, cores)},
    }
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(parts):
        sys.exit(__doc__)
    for name in sys.argv[2:] or parts:
        parts[name]()
        sys.stdout.flush()
