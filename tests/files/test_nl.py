"""`.nl` files, written here from a short description, and the command."""

import itertools
import math
import struct
import subprocess
import sys
from importlib import metadata

import jax
import numpy as np
import pytest

import jaxvi
from benchmarks.plain_nl import PlainModel
from jaxvi._files import command
from jaxvi._files.nl import Reader
from tests.data import FOLDER, needs_data
from tests.helpers import ROOT, close, equations, long, solved

PUBLIC = "ampl-econ ampl-munson1 ampl-obstacle billups kojshin munson1"


def nl(records, n, m, objectives=0, terms=(0, 0), order=None):
    """From records such as "J0 2", where a real has a point. With an `order` it is binary."""
    arithmetic = {None: 0, "<": 1, ">": 2}[order]
    header = f"3 1 1 0|{n} {m} {objectives} 0 0|0 0|0 0|0 0 0|0 0 {arithmetic} 1|0 0 0 0 0"
    header = f"{header}|{terms[0]} {terms[1]}|0 0|0 0 0 0 0|".replace("|", "\n")
    if order is None:
        return f"g{header}{records.replace(':', '')}|".replace("|", "\n").encode()
    data = f"b{header}".encode()
    for record in records.split("|"):
        has_letter = record[0].isalpha() or record[1:2] == ":"  # a kind of bound is a letter too
        data += record[: int(has_letter)].encode()
        for word in record[int(has_letter) :].replace(":", "").split():
            data += (
                struct.pack(f"{order}d", float(word))
                if "." in word
                else struct.pack(f"{order}i", int(word))
            )
    return data


# 0 <= x with x^2 + y - 3 >= 0, through a defined variable and a helper h; y = 2 x; z is fixed.
PAIR = (
    "V4 0 0|o5|v0|n2.0|C0|o16|v4|C1|n0.0|C2|n0.0|x1|0 5.0|r|4: -3.0|5: 1 1|4: 0.0"
    "|b|2: 0.0|3:|3:|4: 7.0|k3|2|4|6|J0 3|0 0.0|1 -1.0|2 1.0|J1 1|2 1.0|J2 2|0 2.0|1 -1.0"
)


def written(folder, data, name="model"):
    (path := folder / f"{name}.nl").write_bytes(data)
    return path


@pytest.mark.parametrize("order", [None, "<", ">"])
def test_a_complementarity_problem_in_text_and_binary(order, tmp_path):
    (tmp_path / "model.col").write_text("x\r\ny\r\n=h\r\nz\r\n", "utf-16")
    model = jaxvi.read_nl(written(tmp_path, nl(PAIR, 4, 3, terms=(6, 0), order=order)))
    assert model.names == ["x", "y", "=h", "z"] and model.start.tolist() == [5, 0, 7]
    close(model.values(solved(jaxvi.solve(model.problem, model.start))), [1, 2, 0, 7])


X, Y = 0.6, -1.75
NAMES = "tanh tan sqrt sinh sin log10 log exp cosh cos atanh atan asinh asin acos"
UNARY = dict(zip((*range(37, 48), 49, 50, 51, 53), NAMES.split(), strict=True))
VALUES = {f"o{code}|v0": getattr(math, name)(X) for code, name in UNARY.items()} | {
    "o52|o16|v1": math.acosh(-Y),
    "o1|o3|v0|v1|o2|v0|v1": X / Y - X * Y,
    "o79|v1": 1 / (1 + math.exp(-Y)),
    "o0|o80|v1|n1.5|o80|v0|n1.5": X**1.5 - (-Y) ** 1.5,
    "o4|v1|v0": math.fmod(Y, X),
    "o54|3|o5|v0|v1|o5|v1|n3|o5|n2|v0": X**Y + Y**3 + 2**X,
    "o0|o6|v0|v1|o6|v1|v0": X - Y,
    "o2|o11|3|v0|v1|n0|o12|3|v0|n0|v1": X * Y,
    "o54|3|o13|v1|o14|v0|o15|v1": -2 + 1 - Y,
    "o48|v0|v1": math.atan2(X, Y),
    "o55|v1|v0": -2,
    "o0|o57|v1|n1|o58|v1|n1": -1.8 - 1.7,
    "o35|o21|o22|v1|v0|o28|v0|n0.6|v0|v1": X,
    "o35|o20|o29|v1|v0|o34|o30|v0|v1|v0|v1": Y,
    "o35|o73|o24|v0|v0|o71|3|n0|o23|v1|v0|n0|n1|n2": 1,
    "o64|3|n-2|n-1|n0.5|n0.25|n3|v1": -0.5 + 1.5,
    "o64|3|n-2|n-1|n0.5|n0.25|n3|v0": 0.125 + 1.05,
}


def rows_of(folder, expressions):
    records = [f"C{row}|{each}" for row, each in enumerate(expressions)]
    data = nl("|".join([*records, "r", *["3"] * len(records), "b|3|3"]), 2, len(records))
    stated = Reader(written(folder, data)).statement()
    return stated.graph.function(stated.bodies)


def test_every_operator(tmp_path):
    close(jax.jit(rows_of(tmp_path, VALUES))(np.array([X, Y])), list(VALUES.values()), 1e-14)


def test_the_program_does_not_grow_with_the_rows(tmp_path):
    sizes = [equations(rows_of(tmp_path, [*VALUES] * k), np.ones(2)) for k in (2, 50)]
    assert sizes[1] <= 1.05 * sizes[0]


def test_long_sums_are_flat_and_deep_nesting_is_refused(tmp_path):
    close(rows_of(tmp_path, ["o0|v0|" * 9000 + "v1"])(np.array([1.0, 0.5])), 9000.5)
    for expression, limit in (("o16|" * 10_001, "10,000"), ("o41|" * 401, "200")):
        with pytest.raises(ValueError, match=rf"line \d+: .*{limit}"):
            rows_of(tmp_path, [f"{expression}v0"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"0 0 0 0 0\n6", b"0 1 0 0 0\n6", "line 7: integer"),
        (b"0 0 0 1\n", b"0 1 0 1\n", "line 6: imported"),
        (b"o16", b"o74", "line 16: the operator o74"),
        (b"v4\nC1", b"v9\nC1", "line 17: there is no variable v9"),
        (b"n2.0", b"n2,5", "line 14: expected a number"),
        (b"1 -1.0\n2 1.0", b"1 -1.0\n1 1.0", "comes twice"),
        (b"g3", b"x3", "line 1: this is no .nl file"),
        (b"4 3 0 0 0", b"4000000000 3 0 0 0", "more than the file can hold"),
        (b"4 7.0", b"3", "not square"),
    ],
)
def test_what_is_refused_is_named(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jaxvi.read_nl(written(tmp_path, nl(PAIR, 4, 3, terms=(6, 0)).replace(old, new)))


@pytest.mark.parametrize("order", [None, "<"])
def test_a_cut_file_is_refused_and_a_damaged_one_never_crashes(order, tmp_path):
    data, rng = nl(PAIR, 4, 3, terms=(6, 0), order=order), np.random.default_rng(0)
    for end in range(len(data)):
        with pytest.raises(ValueError, match=r"(line|byte) \d+"):
            jaxvi.read_nl(written(tmp_path, data[:end]))
    for place, new in itertools.product(
        rng.integers(len(data), size=150), (b"", b"9", b"\xff", b"\n")
    ):
        try:
            model = jaxvi.read_nl(written(tmp_path, data[:place] + new + data[place + 1 :]))
        except ValueError:
            continue
        assert len(model.names) == 4


# Maximise -(x - 3)^2 + y, with x + y <= 2, x y >= -8, y - x = -1 and y <= 9.
PROGRAM = (
    "C0|o2|v0|v1|C1|n0.0|C2|n0.0|O0 1|o16|o5|o0|v0|n-3.0|n2.0|r|2: -8.0|1: 2.0|4: -1.0|b|3:|1: 9.0"
    "|J1 2|0 1.0|1 1.0|J2 2|0 -1.0|1 1.0|G0 1|1 1.0"
)


def test_the_command_writes_a_sol_file_with_the_signs_of_ampl(tmp_path):
    path = written(tmp_path, nl(PROGRAM, 2, 3, 1, (4, 1)))
    assert command.run([str(tmp_path / "model"), "-AMPL"]) == 0
    message, _, *lines = path.with_suffix(".sol").read_text().splitlines()
    assert (
        "SOLVED" in message and lines[:9] == ["Options", *"31103322"] and lines[-1] == "objno 0 0"
    )
    close(np.array(lines[9:-1], float), [0, 2, -1, 1.5, 0.5])


@pytest.mark.long
def test_options_come_from_the_environment_too(tmp_path, monkeypatch):
    path = written(tmp_path, nl(PAIR, 4, 3, terms=(6, 0)))
    monkeypatch.setenv("jaxvi_options", "max_steps 0")
    assert command.run([str(path), "-AMPL"]) == 0
    assert path.with_suffix(".sol").read_text().endswith("objno 0 400\n")


def test_the_command_prints_a_listing_or_a_clear_error(tmp_path, capsys):
    (tmp_path / "model.col").write_text("x\ny\n=h\nz\n")
    path = written(tmp_path, nl(PAIR, 4, 3, terms=(6, 0)))
    assert command.run([str(path)]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert lines[4][:4] == ["y", "unknown", "-inf", "2"] and lines[5][0] == "'=h"
    assert command.run([str(path), "tol=high"]) == command.run([str(tmp_path / "absent")]) == 2
    (tmp_path / "model.col").write_text("x\ny\n")
    assert command.run([str(path)]) == 2 and "2 names" in capsys.readouterr().err


@pytest.mark.skipif(not any(metadata.distributions(name="jaxvi")), reason="jaxvi is not installed")
def test_the_version_comes_before_jax_is_loaded():
    code = "import sys, _jaxvi_command as c; c.main(); assert 'jax' not in sys.modules"
    done = subprocess.run(
        [sys.executable, "-c", code, "-v"], cwd=ROOT, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, f"jaxvi {jaxvi.__version__}\n")


@pytest.mark.parametrize(("lowest", "is_solved"), [(0.0, True), long(3.0, False)])
def test_bounds_on_a_square_system_are_side_conditions(lowest, is_solved, tmp_path):
    records = f"C0|o5|v0|n2.0|x1|0 1.0|r|4: 4.0|b|2: {lowest}"  # x^2 = 4
    found = jaxvi.read_nl(written(tmp_path, nl(records, 1, 1))).solve(max_steps=300)
    assert found.success == is_solved and (not is_solved or abs(found.x[0] - 2) < 1e-8)


@needs_data
@pytest.mark.parametrize("name", ["ampl-kojshin", *map(long, PUBLIC.split())])
def test_public_models_through_the_command(name, tmp_path):
    path = written(tmp_path, (FOLDER / "nl" / "mcp" / f"{name}.nl").read_bytes())
    assert command.run([str(path), "-AMPL"]) == 0
    *lines, ending = path.with_suffix(".sol").read_text().splitlines()
    plain = PlainModel(path)
    assert ending == "objno 0 0"
    assert plain.violation(np.array(lines[-len(plain.start) :], float)) < 1e-6


@pytest.mark.long
def test_rows_that_conflict_are_named_as_in_the_model(tmp_path, capsys):
    (tmp_path / "model.row").write_text("curve\nbudget\ntie\ngain\n")
    records = PROGRAM.replace("o2|v0|v1", "n0.0").replace("b|3:", "b|2: 5.0")
    assert command.run([str(written(tmp_path, nl(records, 2, 3, 1, (4, 1))))]) == 1
    assert "these rows conflict: budget, tie." in capsys.readouterr().out


def test_the_habits_of_the_ampl_solver_library(tmp_path, capsys):
    data = nl(PROGRAM.replace("1: 9.0", "1: 0.25"), 2, 3, 1, (4, 1))
    path = written(tmp_path, data.replace(b"g3 1 1 0", b"g3 1 3 0 1e-05"))
    (tmp_path / "model.col").write_text("größe\ny\ndefined\n", "latin-1")
    assert jaxvi.read_nl(path).names == ["größe", "y"]
    assert command.run([str(path), "-AMPLln", "version", 'tol="1e-9"', "max_iter", "=", "99"]) == 0
    lines = path.with_suffix(".sol").read_text("utf-8").splitlines()[2:]
    assert lines[:10] == ["Options", *"51303322", "1e-05"] and "version" in capsys.readouterr().err
    assert lines[-4:-1] == ["objno 0 0", "suffix 4 1 18 0 0", "upper_bound_duals"]
    close(np.array(lines[-1].split(), float), [1, 4.5])
