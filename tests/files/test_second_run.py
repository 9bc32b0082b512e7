"""The command and the plug-in keep their programs, so that a second process compiles nothing."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxvi
from jaxvi._files import programs
from jaxvi._jax.callbacks import call_back
from tests.helpers import close, finish, start_script

MEMBRANE = """
import pyomo.environ as pyo, jaxvi.pyomo
from pyomo.mpec import Complementarity, complements
from jaxvi._files import command
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
m = pyo.ConcreteModel()
m.u = pyo.Var(range(20), range(20))
at = lambda i, j: m.u[i, j] if (i, j) in m.u else 0
bent = lambda i, j: 4 * at(i, j) - at(i - 1, j) - at(i + 1, j) - at(i, j - 1) - at(i, j + 1)
m.c = Complementarity(m.u.index_set(), rule=lambda m, *k: complements(m.u[k] >= 0, bent(*k) >= 1))
if sys.argv[1] == "plug-in":
    pyo.SolverFactory("jaxvi").solve(m, timelimit=600)
    highest = m.u[10, 10].value
else:
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write("m.nl")
    command.run(["m", "-AMPL"])
    highest = max(map(float, open("m.sol").read().splitlines()[11:-1]))
assert jax.config.jax_compilation_cache_dir is None
print(highest, events.count("compile_requests_use_cache"), events.count("cache_hits"))
"""


@pytest.mark.parametrize("way", [pytest.param("plug-in", marks=pytest.mark.core), "command"])
def test_a_sparse_model_is_compiled_once(way, tmp_path, monkeypatch):
    pytest.importorskip("pyomo")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    run = lambda: np.array(finish(start_script(MEMBRANE, way, cwd=tmp_path)).split()[-3:], float)
    (first, programs, loaded_at_first), (second, asked, loaded) = run(), run()
    close([first, second], [32.3064998] * 2)
    assert loaded_at_first == 0 and loaded == asked == programs > 0


def test_the_users_own_choices_stand_and_a_folder_may_be_missing(tmp_path, monkeypatch):
    def folder():
        with programs.kept_on_disk():
            return jax.config.jax_compilation_cache_dir

    monkeypatch.setattr(programs.platformdirs, "user_cache_dir", lambda *_, **__: str(tmp_path))
    theirs = jax.config.jax_compilation_cache_dir
    assert folder() == theirs
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        assert folder() == str(tmp_path)
        jax.config.update("jax_enable_compilation_cache", False)
        assert folder() is None
        jax.config.update("jax_enable_compilation_cache", True)
        tmp_path.rmdir()
        tmp_path.touch()
        tmp_path /= "within a file"
        assert folder() is None
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
        jax.config.update("jax_compilation_cache_dir", theirs)


@pytest.mark.core
def test_an_error_on_the_host_reaches_the_caller():
    invert = jax.jit(lambda a: call_back(np.linalg.inv, jax.typeof(a), a, is_ours=True))
    close(invert(np.diag([2.0, 4.0])), np.diag([0.5, 0.25]))
    with pytest.raises(Exception, match="Singular matrix"):
        invert(np.zeros((2, 2))).block_until_ready()


def test_programs_for_other_patterns_of_one_size_do_not_mix():
    rng, n = np.random.default_rng(0), 300
    for _ in range(2):
        links = sp.coo_array((rng.random(2 * n), rng.integers(n, size=(2, 2 * n))), (n, n))
        M, x = (links - links.T + 3 * sp.eye_array(n)).tocsr(), rng.normal(size=n)
        close(jaxvi.solve(jaxvi.VI(jaxvi.Affine(M, -M @ x))).x, x)
