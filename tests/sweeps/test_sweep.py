import collections
import errno
import gc
import json
import os
import signal
import socket
import stat
import threading
import time
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from jaxvi import examples, methods, sets
from jaxvi._jax import machine
from jaxvi._sweeps import program
from tests.helpers import ROOT, close, compilations, finish, start_script
from tests.uses.test_docs import snippets

CASES = np.linspace(-1, 3, 23)


def ramp(a):
    return jaxvi.solve(
        jaxvi.VI(lambda x: a * x - 1, sets.NonNegative()),
        0.0,
        methods.Extragradient(),
        max_steps=300,
    )


def is_right(results):
    assert results.success.tolist() == (CASES > 0).tolist()
    close(results.x[CASES > 0], 1 / CASES[CASES > 0], 1e-6)


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


@pytest.mark.core
def test_any_number_of_cases_with_one_compilation(tmp_path, capsys):
    np.save(tmp_path / "cases.npy", CASES)
    with compilations() as seen:
        results = jaxvi.sweep(ramp, np.load(tmp_path / "cases.npy", mmap_mode="r"), chunk=5)
        assert capsys.readouterr().err == ""
        jaxvi.sweep(ramp, CASES[:17], chunk=5, progress=True)
    assert len(seen) == 1 and "unsolved=6" in capsys.readouterr().err
    is_right(results)


@pytest.mark.core
def test_it_returns_what_vmap_does():
    fn = lambda c: {
        "draw": jax.random.normal(c[0], (2,)) * c[1],
        "key": jax.random.fold_in(c[0], 1),
        "none": None,
        "one": 1,
    }
    cases = jax.random.split(jax.random.key(0), 7), np.arange(7)
    got, expected = jaxvi.sweep(fn, cases, chunk=3), jax.vmap(fn)(cases)
    assert (got.pop("key") == expected.pop("key")).all()
    close(got, expected, 1e-14)
    assert jaxvi.sweep(jnp.sin, np.zeros((0, 3))).shape == (0, 3)
    close(jax.grad(lambda t: jaxvi.sweep(lambda c: c * t, CASES).sum())(1.0), CASES.sum())
    close(jax.jit(lambda: jaxvi.sweep(jnp.square, CASES))(), CASES**2)
    with pytest.raises(ValueError, match="leading axis"):
        jaxvi.sweep(fn, {"a": np.ones(2), "b": np.ones(3)})


@pytest.mark.core
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="an accelerator always gets threads")
def test_a_brief_sweep_runs_again_without_threads_unless_it_could_block(monkeypatch):
    plain, used = program.in_threads, []
    monkeypatch.setattr(program, "_BRIEF", np.inf)
    monkeypatch.setattr(program, "cores", lambda: 5)
    monkeypatch.setattr(program, "in_threads", lambda *args: used.append(1) or plain(*args))
    for fn, wanted in (lambda c: c * c - c, CASES**2 - CASES), (halved, CASES / 1024):
        for _ in range(3):
            close(jaxvi.sweep(fn, CASES, chunk=5), wanted)
    assert len(used) == 1 + 3


def halved(case):
    return jax.lax.fori_loop(0, 10, lambda _, x: x / 2, case)


def test_resuming_recomputes_only_what_is_missing_or_damaged(tmp_path):
    jaxvi.sweep(ramp, CASES, chunk=5, checkpoint=tmp_path)
    chunks = sorted(tmp_path.glob("chunk-*"))
    chunks[0].unlink()
    chunks[1].write_bytes(chunks[1].read_bytes()[:-40])
    flipped = bytearray(chunks[2].read_bytes())
    flipped[200] ^= 1
    chunks[2].write_bytes(flipped)
    stored = jaxvi.load_sweep(tmp_path)
    assert stored.indices.tolist() == list(range(15, 23)) and stored.total == 23
    close(stored.results.x, 1 / CASES[15:], 1e-6)
    before = contents(tmp_path)
    is_right(jaxvi.sweep(ramp, CASES, chunk=7, checkpoint=tmp_path))
    assert all(contents(tmp_path)[path.name] == before[path.name] for path in chunks[3:])
    is_right(jaxvi.load_sweep(tmp_path).results)


@pytest.mark.parametrize(
    ("fn", "cases", "message"),
    [
        (jnp.sin, CASES + 1, "other cases"),
        (jnp.sin, CASES[1:], "number of cases"),
        (jnp.cos, CASES, "another computation"),
        (lambda c: (c, c), CASES, "another structure"),
    ],
)
def test_another_sweeps_folder_is_refused_and_left_alone(tmp_path, fn, cases, message):
    jaxvi.sweep(jnp.sin, CASES, chunk=5, checkpoint=tmp_path)
    next(tmp_path.glob("chunk-*")).write_bytes(b"damaged")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        jaxvi.sweep(fn, cases, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_structures_and_versions(tmp_path):
    Pair = collections.namedtuple("Pair", "left right")
    jaxvi.sweep(
        lambda c: {1: [Pair(c, None)], 2: (c.astype(jnp.bfloat16),)},
        np.arange(3.0),
        checkpoint=tmp_path,
    )
    results = jaxvi.load_sweep(tmp_path).results
    assert results[1][0].left.tolist() == [0, 1, 2] and results[2][0].dtype == jnp.bfloat16
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "version": 99}))
    with pytest.raises(ValueError, match="version 99"):
        jaxvi.load_sweep(tmp_path)


@pytest.mark.core
def test_a_stored_folder_of_format_1_opens_and_resumes(tmp_path):
    for path in (ROOT / "tests" / "checkpoint-v1").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    assert jaxvi.load_sweep(tmp_path).indices.tolist() == list(range(12))
    with pytest.raises(ValueError, match="another computation"):
        jaxvi.sweep(lambda case: ramp(1.1 * case), CASES, checkpoint=tmp_path)
    is_right(jaxvi.sweep(ramp, CASES, chunk=5, checkpoint=tmp_path))
    is_right(jaxvi.load_sweep(tmp_path).results)


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    calls, sync = [], os.fsync

    def failing(descriptor):
        if not stat.S_ISDIR(os.fstat(descriptor).st_mode):
            calls.append(descriptor)
        if len(calls) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", failing)
        jaxvi.sweep(jnp.sin, CASES, chunk=2, checkpoint=tmp_path)
    assert len(jaxvi.load_sweep(tmp_path).indices) == 4 and len(contents(tmp_path)) == 3
    close(jaxvi.sweep(jnp.sin, CASES, checkpoint=tmp_path), np.sin(CASES), 1e-15)


def slow(case):
    return jax.lax.fori_loop(0, 300_000, lambda _, x: jnp.cos(x) * case, 0.0)


@pytest.mark.long
def test_killed_or_interrupted_it_resumes(tmp_path):
    code = """
    import signal
    from tests.sweeps.test_sweep import slow
    signal.signal(signal.SIGINT, signal.default_int_handler)
    jaxvi.sweep(slow, np.linspace(0, 1, 400), chunk=1, checkpoint=sys.argv[1])
    """
    rng, kept = np.random.default_rng(0), {}
    for how in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        process = start_script(code, tmp_path)
        while len(list(tmp_path.glob("chunk-*"))) <= len(kept) and process.poll() is None:
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.05))
        process.send_signal(how)
        process.communicate(timeout=60)
        now = {
            name: value for name, value in contents(tmp_path).items() if name.startswith("chunk")
        }
        assert kept.items() < now.items() and len(now) < 400
        kept = now
    cases = np.linspace(0, 1, 400)
    x = jaxvi.sweep(slow, cases, checkpoint=tmp_path)
    close(x, np.cos(x) * cases, 1e-12)
    assert kept.items() < contents(tmp_path).items()


@pytest.mark.long
@pytest.mark.core
def test_four_devices_and_shard_map():
    code = """
    from jax.sharding import Mesh, PartitionSpec
    from tests.sweeps.test_sweep import CASES, is_right, ramp
    is_right(jaxvi.sweep(ramp, CASES, chunk=6))
    mesh, split = Mesh(np.array(jax.devices()[:2]), ("i",)), PartitionSpec("i")
    def value_and_slope(t):
        disc = sets.Sublevel(lambda x: x * x - 4)
        run = lambda t, *method: jaxvi.solve(jaxvi.VI(lambda x: x - t, disc), 0.0, *method).x
        others = methods.RelaxedSplitting(), methods.Ellipsoid(), methods.Popov()
        return jax.value_and_grad(run)(t), *(run(t, method) for method in others)
    sharded = jax.shard_map(jax.vmap(value_and_slope), mesh=mesh, in_specs=split, out_specs=split)
    (x, slope), *others = jax.jit(sharded)(jnp.array([1.0, 3.0, -0.5, -4.0]))
    np.testing.assert_allclose([x, slope], [[1, 2, -0.5, -2], [1, 0, 1, 0]], atol=1e-7)
    np.testing.assert_allclose(others, [x] * 3, atol=1e-2)
    print(len(jax.devices()))
    """
    assert finish(start_script(code, devices=4)).strip() == "4"


@pytest.mark.long
def test_two_processes(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # The manual's script; then a second sweep, for which each has only its own half on disk.
    code = next(c for c in snippets(ROOT / "docs" / "scaling.md") if "jax.distributed" in c)
    code += """
again = jaxvi.sweep(run, np.linspace(0, 10, 1000), chunk=300, checkpoint=sys.argv[4])
np.testing.assert_allclose(again.x**3 + again.x, np.linspace(0, 10, 1000), atol=1e-7)
np.testing.assert_array_equal(again.x, results.x)
"""
    processes = [start_script(code, address, 2, rank, tmp_path / str(rank)) for rank in (0, 1)]
    try:
        for process in processes:
            assert finish(process).split()[-1] == "1000"
    finally:
        for process in processes:
            process.kill()
    first, second = (jaxvi.load_sweep(tmp_path / rank).indices for rank in "01")
    assert min(len(first), len(second)) > 400 and sorted([*first, *second]) == list(range(1000))


def test_pictures():
    cases = jaxvi.grid(scale=np.geomspace(0.01, 1, 3), start=[1.0, 2.0])
    run = lambda c: jaxvi.solve(
        jaxvi.VI(lambda x: x),
        c["start"],
        methods.ProjectedGradient(c["scale"]),
        max_steps=300,
        history=20,
    )
    results = jaxvi.sweep(run, cases)
    ax = jaxvi.plot.heatmap(cases, results)
    assert ax.get_xscale() == "log" and ax.collections[1].get_offsets().tolist() == [
        [0.01, 1],
        [0.01, 2],
    ]
    ax = jaxvi.plot.convergence(results)
    assert len(ax.collections) == 2 and ax.lines[0].get_ydata()[0] == pytest.approx(1.5)
    with pytest.raises(ValueError, match="two dimensions"):
        jaxvi.plot.path(examples.sun().problem, np.zeros(5), methods.Newton())


@pytest.mark.long
def test_hosts_with_unlike_cores_agree_on_the_chunks():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    code = """
    import os
    rank = int(sys.argv[2])
    os.sched_getaffinity = lambda _: set(range(1 + rank))
    jax.distributed.initialize(sys.argv[1], 2, rank)
    cases = np.arange(1.0, 1001)
    np.testing.assert_array_equal(jaxvi.sweep(jnp.square, cases), cases**2)
    """
    processes = [start_script(code, address, rank) for rank in (0, 1)]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()


def test_a_chunk_that_cannot_be_read_for_a_moment_stays(tmp_path, monkeypatch):
    jaxvi.sweep(jnp.sin, CASES, chunk=5, checkpoint=tmp_path)
    before, plain = contents(tmp_path), open

    def flaky(path, *args, **kwargs):
        if "chunk-" in str(path):
            raise OSError(errno.EIO, "Input/output error")
        return plain(path, *args, **kwargs)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="Input/output"):
        patch.setattr("builtins.open", flaky)
        jaxvi.sweep(jnp.sin, CASES, chunk=5, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_the_folder_is_synced_after_every_chunk(tmp_path, monkeypatch):
    folders = []
    monkeypatch.setattr(os, "fsync", lambda fd: folders.append(stat.S_ISDIR(os.fstat(fd).st_mode)))
    jaxvi.sweep(jnp.sin, CASES, chunk=5, checkpoint=tmp_path)
    assert sum(folders) == len(folders) - sum(folders) == 6


@pytest.mark.parametrize(
    "files",
    [
        {"job/cpu.max": "50000 100000", "memory.max": "1000000", "job/memory.max": "max"},
        {
            "cpu/cpu.cfs_quota_us": "50000",
            "cpu/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": "1000000",
        },
    ],
)
def test_limits_come_from_the_container(tmp_path, monkeypatch, files):
    for name, text in {**files, "own": "0::/job"}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN", tmp_path / "own")
    assert (machine._quota.__wrapped__(), machine.memory.__wrapped__()) == (1, 1_000_000)


def test_sweeps_share_their_threads_which_keep_no_cases():
    cases = np.arange(64.0)
    kept, before = weakref.ref(cases), threading.active_count()
    for _ in range(20):
        close(jaxvi.sweep(jnp.square, cases, chunk=8), np.arange(64.0) ** 2)
        time.sleep(0.01)
    assert threading.active_count() <= before + 2 * machine.cores()
    del cases
    gc.collect()
    assert kept() is None
