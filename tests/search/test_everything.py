"""All solutions, against an enumeration of supports and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxvi
from benchmarks.searches import are_the_same, by_supports, regret
from jaxvi import examples, normal_form, sets, solve_all
from jaxvi._search.bases import Boxed, of_boxed
from jaxvi._search.vertices import of_bimatrix
from tests.helpers import close, long, solved


def test_vertices_give_what_supports_do():
    rng = np.random.default_rng(0)
    for shape in rng.integers(1, 8, (60, 2)):
        A, B = rng.normal(size=(2, *shape))
        found = of_bimatrix(1e6 * A + 1e7, 1e-6 * B, None)
        assert are_the_same(found, by_supports(A, B)) and not found.on_continuum.any()
    for n in range(1, 11):
        assert len(of_bimatrix(np.eye(n), np.eye(n), None).x) == 2**n - 1


def test_games_with_ties_give_only_equilibria_and_all_pure_ones():
    for payoffs in np.random.default_rng(0).integers(3, size=(60, 2, 4, 5)).astype(float):
        x, y = np.split(of_bimatrix(*payoffs, None).x, [4], 1)
        assert max(regret(payoffs, pair) for pair in zip(x, y)) < 1e-9
        is_pure = (payoffs[0] == payoffs[0].max(0)) & (payoffs[1].max(1) == payoffs[1].T).T
        assert ((x.max(1) == 1) & (y.max(1) == 1)).sum() == is_pure.sum()


def test_a_game_of_two_is_listed_whole_and_a_continuum_is_marked():
    A, B = np.array([[3, 3], [2, 5], [0, 6]]), np.array([[3, 2], [2, 6], [3, 1]])
    found = solve_all(normal_form([A, B]))
    assert found.is_complete and are_the_same(found, by_supports(A, B)) and "complete" in str(found)
    B[0, 1] = 3
    found = solve_all(normal_form([A, B]))
    close(found.x[1][found.on_continuum], [[2 / 3, 1 / 3], [1, 0]])
    assert len(found) == 3 and str(found).count("on a continuum") == 2


def test_pieces_give_every_solution_of_an_lcp_in_any_units():
    rng = np.random.default_rng(0)
    for A, B in 1 + rng.random((10, 2, 3, 4)):
        M = np.block([[np.zeros((3, 3)), -A], [-B.T, np.zeros((4, 4))]])
        rows, columns = 10 ** rng.uniform(-6, 6, (2, 7))
        w, marks = of_boxed(
            Boxed(rows[:, None] * M * columns, rows, np.zeros(7), np.full(7, np.inf)), 7, None
        )
        assert len(np.unique((w * columns).round(7), axis=0)) == len(by_supports(A, B)) + 1
        assert not marks.any()


@pytest.mark.core
def test_lcps_with_several_solutions_a_segment_and_none():
    run = lambda M: solve_all(jaxvi.lcp(np.array(M, float), [-3.0, -3.0]))
    close(run([[1, 2], [2, 1]]).x, [[0, 3], [1, 1], [3, 0]])
    assert run([[1, 1], [1, 1]]).on_continuum.tolist() == [True, True]
    assert (found := run([[0, 0], [0, 1]])).is_complete and len(found) == 0


@pytest.mark.long
def test_each_solution_has_its_derivative_but_no_program_can_hold_the_list():
    run = lambda q: solve_all(jaxvi.lcp([[1.0, 2.0], [2.0, 1.0]], q)).x
    expected = [[[0, 0], [0, -1]], [[1 / 3, -2 / 3], [-2 / 3, 1 / 3]], [[-1, 0], [0, 0]]]
    close(jax.jacrev(run)(jnp.array([-3.0, -3.0])), expected)
    with pytest.raises(TypeError, match="cannot run under `jit`"):
        jax.jit(run)(jnp.ones(2))


@pytest.mark.long
def test_both_solutions_of_kojima_and_shindo():
    example = examples.kojima_shindo()
    found = solve_all(example.problem, example.start)
    close(found.x, [[1, 0, 3, 0], [1.5**0.5, 0, 0, 0.5]])
    assert not (found.is_complete or found.on_continuum.any()) and "only what was" in str(found)


@pytest.mark.long
def test_the_nine_equilibria_of_mckelvey_and_mclennan():
    payoffs = np.zeros((3, 2, 2, 2))
    payoffs[:, 0, 0, 0], payoffs[:, 1, 1, 0] = (9, 8, 12), (9, 8, 2)
    payoffs[:, 1, 0, 1] = payoffs[:, 0, 1, 1] = 3, 4, 6
    found = solve_all(normal_form(payoffs))
    assert len(found) == 9 and max(regret(payoffs, each.x) for each in found) < 1e-7
    assert (np.hstack(found.x) > 0).all(1).sum() == 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("F", "start", "expected"),
    [
        (lambda x: (x * x - 2 * x + 1) * (x + 2) * x, 0.0, [-2, 0, 1]),
        (lambda x: (x - 1e-6) * (x - 2e-6) * (x - 1), 1e-6, [1e-6, 2e-6, 1]),
        (lambda x: x * x + 1, 0.0, []),
    ],
)
def test_a_double_root_is_one_and_tiny_ones_are_two(F, start, expected):
    found = solve_all(jaxvi.VI(F), start)
    np.testing.assert_allclose(found.x, expected, 1e-6)
    assert not found.on_continuum.any()


@pytest.mark.long
def test_a_circle_of_solutions_gives_a_few_marked_points():
    found = solve_all(jaxvi.VI(lambda x: (x @ x - 1) * (x - jnp.array([3.0, 0]))), np.zeros(2))
    close(found.x[~found.on_continuum], [3, 0])
    close(np.linalg.norm(found.x[found.on_continuum], axis=1), np.ones(4))


@pytest.mark.long
def test_starts_of_your_own_and_rows():
    disc = jaxvi.VI(lambda x: -x * jnp.array([1.0, 2.0]), sets.Sublevel(lambda x: x @ x - 1))
    found = solve_all(disc, starts=np.random.default_rng(0).normal(size=(40, 2)))
    close(found.x, [[-1, 0], [0, -1], [0, 0], [0, 1], [1, 0]])


@pytest.mark.long
@pytest.mark.parametrize("scales", [np.ones(3), long(np.array([1e6, 1, 1e-6]))])
def test_a_game_on_which_newton_stalls(scales):
    payoffs = np.random.default_rng(11).random((3, 4, 4, 4))
    found = solved(jaxvi.solve(normal_form(scales[:, None, None, None] * payoffs)))
    assert regret(payoffs, found.x) < 1e-7


@pytest.mark.parametrize("payoffs", [[np.eye(2)], [np.eye(2), np.eye(3)], np.ones((2, 2, 0)), []])
def test_payoffs_of_the_wrong_shape(payoffs):
    with pytest.raises(ValueError, match="an axis for each player"):
        normal_form(payoffs)
