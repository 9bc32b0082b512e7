"""The problems of machine learning: finite sums, noise, entropies and game trees."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.tree_util import Partial

import jaxvi
from benchmarks.harness import Rows, Settings, once, race
from jaxvi import examples, methods, sets

FULL_BATCH = {
    "Extragradient": methods.Extragradient(),
    "Popov": methods.Popov(),
    "ForwardBackwardForward": methods.ForwardBackwardForward(),
    "ForwardReflectedBackward": methods.ForwardReflectedBackward(),
    "ReflectedGradient": methods.ReflectedGradient(),
    "GoldenRatio": methods.GoldenRatio(),
    "Restarted(Extragradient)": methods.Restarted(methods.Extragradient()),
    "Restarted(Popov)": methods.Restarted(methods.Popov()),
}


def _one_pair(a: Any, b: Any, pull: Any, ridge: Any, z: Any) -> Any:
    x, y = jnp.split(z, 2)
    return jnp.concatenate([a * (b @ y), -b * (a @ x)]) + ridge * z - pull


def finite_sum_game(terms: int, n: int, dtype: Any = float) -> jaxvi.VI:
    """min_x max_y of the mean of (a x)(b y) - pull (x, -y), and a ridge, for correlated a, b."""
    rng = np.random.default_rng(0)
    a, noise = rng.normal(size=(2, terms, n // 2)) / terms**0.5
    b = (a + noise / 4) * np.geomspace(1, 0.03, n // 2)
    pull = (rng.normal(size=n) + rng.normal(size=(terms, n))) / terms
    data = (np.asarray(part, dtype) for part in (a, b, pull, 0.01 / terms))
    return jaxvi.VI(jaxvi.Stacked(Partial(_one_pair, *data)))


def finite_sum(settings: Settings) -> Rows:
    """A monotone game of 10,000 terms and 100 unknowns, to a residual of 1e-6."""
    n, tol = settings.size(100, 10), max(settings.tol, 1e-6)
    problem = jax.device_put(finite_sum_game(settings.size(10_000, 1000), n, settings.dtype))
    drawing = {f"VarianceReduced(batch={b})": methods.VarianceReduced(batch=b) for b in (1, 8, 32)}

    def run(method: Any, problem: Any) -> jaxvi.Solution:
        x0 = jnp.zeros(n, settings.dtype)
        return jaxvi.solve(problem, x0, method, tol=tol, key=jax.random.key(0))

    compiled = {k: jax.jit(functools.partial(run, m)) for k, m in (FULL_BATCH | drawing).items()}
    times = race({name: functools.partial(fn, problem) for name, fn in compiled.items()}, 1)
    fewest = min(times[name].result.evaluations for name in FULL_BATCH)
    for name, timing in times.items():
        yield {
            "method": name,
            "solved": timing.result.success,
            "terms_over_best_full_batch": timing.result.evaluations / fewest,
            "time_over_best_full_batch": timing.best / min(times[k].best for k in FULL_BATCH),
        }


def noisy_bilinear_game(n: int = 4) -> tuple[jaxvi.VI, np.ndarray]:
    """With noise in its matrix and in its offset; and its solution."""
    rng = np.random.default_rng(0)
    A, solution = np.eye(n) + rng.normal(size=(n, n)) / (3 * n**0.5), rng.normal(size=2 * n)

    def sample(z: Any, key: Any) -> Any:
        noise = jax.random.normal(key, (n + 2, n), z.dtype)
        (x, y), B = jnp.split(z - solution.astype(z.dtype), 2), A.astype(z.dtype) + noise[:n] / 2
        return jnp.concatenate([B @ y, -B.T @ x]) + noise[n:].ravel()

    return jaxvi.VI(jaxvi.Sampled(sample)), solution


def noisy_game(settings: Settings) -> Rows:
    """The median error of StochasticExtragradient over 64 seeds: in theory C / sqrt(steps)."""
    problem, solution = noisy_bilinear_game()
    (x0,), keys = settings.cast(0 * solution), jax.random.split(jax.random.key(0), 64)
    run = lambda key, steps: jaxvi.solve(problem, x0, tol=0, max_steps=steps, key=key).x
    batch = jax.jit(jax.vmap(run, (0, None)))
    for steps in 10 ** np.arange(2, settings.size(6, 4)):
        error = np.median(np.linalg.norm(batch(keys, steps) - solution, axis=1))
        yield {"steps": steps, "error": error, "error_times_root_of_steps": error * steps**0.5}


def experiment(settings: Settings) -> Rows:
    """That of the notebook: three methods, two step sizes and eight seeds in one sweep."""
    problem = finite_sum_game(1000, 20, settings.dtype)
    kinds = methods.Extragradient, methods.StochasticExtragradient, methods.VarianceReduced
    cases = jaxvi.grid(method=kinds, step=[0.003, 0.01], seed=range(settings.size(8, 2)))

    def run(case: Any) -> jaxvi.Solution:
        # A step on the whole sum is a thousand times dearer, and may be far longer.
        is_whole = case["method"] is methods.Extragradient
        method, steps = (
            case["method"](case["step"] * (50 if is_whole else 1)),
            200 if is_whole else 100_000,
        )
        options = dict(tol=0, max_steps=steps, history=64, key=jax.random.key(case["seed"]))
        return jaxvi.solve(problem, np.zeros(20, settings.dtype), method, **options)

    results = jaxvi.sweep(run, cases)
    for kind in kinds:
        for step in np.unique(cases["step"]):
            own = results[(cases["method"] == kind) & (cases["step"] == step)]
            medians = {name: np.median(getattr(own, name)) for name in ("evaluations", "residual")}
            yield {"method": kind.__name__, "step": step, **medians}


def confidence(settings: Settings) -> Rows:
    """Of 1,000 runs on a noisy problem, those that are SOLVED with a true residual above `tol`."""
    (target,), tol = settings.cast([1.0, -1.0, 0.3]), 0.05
    keys = jax.random.split(jax.random.key(0), settings.size(1000, 50))
    noises = {"normal": jax.random.normal, "skewed": lambda *a: jax.random.exponential(*a) - 1}
    for name, noise in noises.items():
        sample = lambda x, key, noise=noise: x**3 + x - target + noise(key, (3,), x.dtype)
        problem = jaxvi.VI(jaxvi.Sampled(sample), sets.NonNegative())
        run = lambda key, problem=problem: jaxvi.solve(problem, 0 * target, tol=tol, key=key)
        found = jax.jit(jax.vmap(run))(keys)
        x = np.asarray(found.x)
        true = np.abs(np.minimum(x, x**3 + x - target)).max(1)
        yield {
            "noise": name,
            "solved": found.success.mean(),
            "solved_above_tol": (found.success & (true > tol)).mean(),
            "above_their_reported_residual": (true > found.residual).mean(),
        }


def matrix_game(payoffs: Any) -> jaxvi.VI:
    operator = lambda z: (payoffs @ z[1], -z[0] @ payoffs)
    return jaxvi.VI(operator, sets.Product((sets.Simplex(), sets.Simplex())))


def mirror(settings: Settings) -> Rows:
    """Evaluations to a gap of 1e-3 on matrix games of 2,000 x 2,000; it stops at 1,000."""
    n, rng = settings.size(2000, 100), np.random.default_rng(0)
    apart, wealth = np.abs(np.arange(n) - np.arange(n)[:, None]), np.abs(rng.normal(size=n))
    draws = {
        "uniform": rng.uniform(-1, 1, (n, n)),
        "rank 10": rng.uniform(-1, 1, (n, 10)) @ rng.uniform(-1, 1, (10, n)) / 10**0.5,
        "distances": (apart + 1) / (2 * n - 1),
        "burglar": wealth * (1 - np.exp(-10 * apart / n)),  # of Juditsky and Nemirovski
    }
    mirrors = {"MirrorProx": methods.MirrorProx()}
    mirrors["Restarted(MirrorProx)"] = methods.Restarted(methods.MirrorProx())

    @functools.partial(jax.jit, static_argnums=0)
    def evaluations(name: str, payoffs: Any) -> Any:
        game, method = matrix_game(payoffs), (mirrors | FULL_BATCH)[name]
        gap = lambda x, y: (x @ payoffs).max() - (payoffs @ y).min()
        goes_on = lambda state: (gap(*state.x) > 1e-3) & (state.evaluations < 1000)
        start = method.init(game, (jnp.full(n, 1 / n, payoffs.dtype),) * 2)
        return jax.lax.while_loop(goes_on, functools.partial(method.step, game), start).evaluations

    for kind, payoffs in draws.items():
        (payoffs,) = settings.cast(payoffs)
        yield {
            "payoffs": kind,
            **{name: evaluations(name, payoffs) for name in mirrors | FULL_BATCH},
        }


def poker(settings: Settings) -> Rows:
    """Kuhn's and Leduc's games, by the default method."""
    for build in settings.size((examples.kuhn_poker, examples.leduc_poker), (examples.kuhn_poker,)):
        game = build()
        run = functools.partial(jaxvi.solve, game.problem, tuple(settings.cast(*game.start)))
        (first, _), (seconds, found) = once(run), once(run)
        error = abs(game.objective(found.x) - game.optimum)
        row = {"game": build.__name__, "solved": found.success, "error_in_value": error}
        yield row | {"steps": found.steps, "s": seconds, "first_call_s": first}


def logit_equilibrium(payoffs: Any, temperature: Any) -> jaxvi.Solution:
    game = matrix_game(payoffs)
    smoothed = jaxvi.VI(jaxvi.Sum(game.operator, jaxvi.entropy(temperature)), game.feasible)
    return jaxvi.solve(smoothed, tuple(jnp.full(n, 1 / n, payoffs.dtype) for n in payoffs.shape))


def logit_misfit(payoffs: Any, temperature: Any, x: Any, y: Any) -> Any:
    """From each player's softmax response, in NumPy."""
    payoffs, x, y = (np.asarray(part, float) for part in (payoffs, x, y))
    costs = np.einsum("bij,bj->bi", payoffs, y), -np.einsum("bij,bi->bj", payoffs, x)
    responses = (scipy.special.softmax(-cost / temperature, 1) for cost in costs)
    return max(np.abs(own - response).max() for own, response in zip((x, y), responses))


def logit(settings: Settings) -> Rows:
    """Logit equilibria of 64 random zero-sum games of 10 x 10."""
    (payoffs,) = settings.cast(np.random.default_rng(0).normal(size=(64, 10, 10)))
    batch = jax.jit(jax.vmap(logit_equilibrium, (0, None)))
    for temperature in settings.cast(1, 0.1, 0.01, 0.003, 0.001):
        found = batch(payoffs, temperature)
        misfit = logit_misfit(payoffs, temperature, *found.x)
        row = {"temperature": temperature, "solved": found.success.mean(), "misfit": misfit}
        yield row | {"most_steps": found.steps.max()}
