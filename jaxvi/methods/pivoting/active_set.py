"""A parametric active-set method, for affine problems with many rows."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxvi._batch.loops import when
from jaxvi._form.basis import WorkingSet, apart
from jaxvi._form.form import Form
from jaxvi._form.reports import Report
from jaxvi._jax.directions import scattered
from jaxvi._jax.loops import scan
from jaxvi._jax.mapping import Work
from jaxvi._jax.pytree import select
from jaxvi._linalg import dense
from jaxvi._linalg.tiny import marked
from jaxvi._linalg.vectors import finite_or, folded_max, joined, near_argmax, positive
from jaxvi.methods.pace import Pace
from jaxvi.methods.pivoting._constraints import (
    Normals,
    is_signed,
    likely_to_bind,
    nothing_binds,
    values_at,
    with_members,
)
from jaxvi.methods.pivoting._frame import Exchanging, has_moved, reported, status_at

_REFINEMENTS = 2


class _Point(NamedTuple):
    """On the way to the solution. A value that cannot end a step is infinite.

    Such are the slack of a member of the working set, and the multiplier of an equality.
    """

    slacks: Array
    forces: Array  # the multiplier in each slot
    next: Array  # the constraint, or after those the slot, whose value has just reached 0


class _State(NamedTuple):
    working: WorkingSet
    columns: Array  # of the normals
    drift: Array  # the rates of the slacks if no multiplier moved
    floor: Array  # so small a t is all rounding
    guess: Array
    given: tuple[Array, Array]  # F and the constraints at the guess
    at: _Point
    t: Array
    rates: Array  # of the multipliers, as t falls
    fall: Array  # of the value that is `next`
    waiting: Array  # a constraint that joins once another has made room
    owed: Array  # and the multiplier that it has by then; negative if none waits
    evaluations: Array

    @property
    def estimate(self) -> Array:
        return jnp.where(self.t > self.floor, jnp.inf, 0)

    @property
    def status(self) -> Array:
        return status_at(self.estimate)


class ActiveSet(Exchanging):
    """A parametric active-set method, for an affine operator Mx + q on a polyhedron.

    It solves the problem with every limit eased by t, and follows that solution as t falls to 0.
    At each step one constraint joins the working set or leaves it, for O(n^2 + mn) with n unknowns
    and m rows. The path is finite if M is positive definite, symmetric or not, and the answer is
    exact up to rounding. Use it where rows are many and dense, as in model predictive control: an
    earlier `Solution` gives the first working set, and a batch inverts a shared M only once.

    >>> square = sets.Polyhedron(G=[[1, 1], [1, -1], [-1, 1], [-1, -1]], h=1.0)
    >>> problem = jaxvi.VI(jaxvi.Affine([[2.0, 1.0], [-1.0, 2.0]], [-3.5, -2.5]), square)
    >>> print(jaxvi.solve(problem, method=methods.ActiveSet()).x.round(8))
    [0.5 0.5]
    """

    def start(self, form: Form, x: Array, duals: Array | None = None) -> _State:
        form, x, duals = lax.stop_gradient((form, finite_or(x), duals))
        region, is_warm = form.region, form.is_guessed or duals is not None
        dense.require_memory(_entries(form), x.dtype, "ActiveSet", "Newton")
        (working, normals), given = nothing_binds(form), (form.operator(x), values_at(region, x))
        if is_warm or region.row_count > region.inequalities:
            wanted = likely_to_bind(form, working, x, duals) & is_warm
            working = with_members(working, normals, wanted)
        factors, members, values = working.factors, working.members, working.scales * given[1]
        move, forces = factors.solve(-working.units * given[0], -values[members.astype(jnp.uint32)])
        is_open = (working.slots == 0) & is_signed(region, jnp.arange(len(values)))
        may_leave = (factors.used > 0) & is_signed(region, members)
        slacks = jnp.where(is_open, -values - normals.slopes(move), jnp.inf)
        forces = jnp.where(may_leave, forces, jnp.inf)
        # A member is eased through its multiplier. At odd rates, no two values reach 0 at once.
        odd = lambda like, seed: 0.75 + jnp.abs(scattered(len(like), x.dtype, seed)) / 4
        slopes, rates = -odd(slacks, 0) * is_open, -odd(forces, 1) * may_leave
        t = jnp.maximum(folded_max(-slacks / odd(slacks, 0)), folded_max(-forces / odd(forces, 1)))
        t, none = finite_or(positive(t)), jnp.uint32(0)
        at, length = _followed(
            _Point(slacks - t * slopes, forces - t * rates, none), slopes, rates, t
        )
        drift = slopes - normals.slopes(factors.spread(rates))
        fixed = normals.columns, drift, 4 * len(x) * jnp.finfo(x.dtype).eps * t, x, given
        path = at, t - length, rates, _fall(at, slopes, rates)
        return _State(working, *fixed, *path, none, -jnp.ones_like(t), jnp.int32(1))

    def advance(self, form: Form, state: _State) -> _State:
        (factors, members, *_), at, count = state.working, state.at, len(state.at.slacks)
        normals, is_active = Normals(form.region, state.columns), state.t > state.floor
        place = jnp.where(is_active, at.next, count)
        leaves = is_active & (place >= count)
        factors, change = factors.offered(normals.at(place), leaves, place - count)
        is_made = is_active & change.is_regular
        factors, moves = factors.changed(change, is_made)
        rates = state.rates * (1 - change.at) + state.fall * moves
        slopes = state.drift + normals.slopes(factors.spread(rates))

        member = jnp.where(leaves, members[change.slot], place.astype(members.dtype))
        in_list, in_slot = marked(member, slopes, is_made) > 0, change.at * is_made > 0
        slacks = jnp.where(in_list, jnp.where(leaves, 0, jnp.inf), at.slacks)
        forces = jnp.where(in_slot, jnp.where(leaves, jnp.inf, positive(state.owed)), at.forces)
        working = state.working._replace(
            factors=factors, members=jnp.where(in_slot, member, members)
        )

        # A row that depends on the members must wait. Its multiplier grows in place of theirs, with
        # x at rest, until one of those is 0 and leaves.
        waits, has_room = is_active & ~is_made, leaves & (state.owed >= 0)
        shares = change.right * (jnp.abs(change.right) > jnp.finfo(rates.dtype).eps ** 0.5)
        most = jnp.where(waits, jnp.inf, jnp.where(is_made & ~has_room, state.t, 0))
        ways = slopes * ~waits, jnp.where(waits, shares, rates)
        at, length = _followed(_Point(slacks, forces, place), *ways, most)
        at = at._replace(next=jnp.where(has_room, state.waiting, at.next))
        owed = jnp.where(waits, positive(state.owed) + length, jnp.where(has_room, state.owed, -1))
        # With none to leave, the set is empty. It can cycle only if M is not positive definite.
        cap = jnp.where(working.is_shifted, 2, 20) * form.size + 2 * count
        goes_on = is_active & (length < jnp.inf) & (state.evaluations < cap)
        return state._replace(
            working=working,
            at=at,
            t=jnp.where(goes_on, state.t - jnp.where(waits, 0, length), 0),
            rates=rates,
            fall=_fall(at, slopes, rates),
            waiting=jnp.where(waits, place, state.waiting),
            owed=owed,
            evaluations=state.evaluations + is_active,
        )

    def report(self, form: Form, state: _State) -> Report:
        """The point at which the working set binds. Rounding on the way does not enter it."""
        region, working = form.region, lax.stop_gradient(state.working)
        slots, is_short = working.slots, jnp.finfo(state.t.dtype).bits < 64

        def refined(point: tuple[Array, Array], _: None) -> tuple[Array, Array]:
            x, (rows, lower, upper) = point[0], apart(region, point[1])
            force = form.operator(x) + upper - lower + (region.normal(x, rows) if len(rows) else 0)
            move, change = working.correction(-force, -finite_or(values_at(region, x)), slots)
            return x + move, point[1] + change

        x, duals = scan(
            refined, (state.guess, jnp.zeros_like(slots)), None, _REFINEMENTS + is_short
        )
        _, at_lower, at_upper = apart(region, slots)
        x = jnp.where(at_lower > 0, region.lower, jnp.where(at_upper > 0, region.upper, x))
        w = joined([x, duals[: region.row_count]], x)
        report = reported(form, w, jnp.pad(state.guess, (0, region.row_count)))
        return report._replace(condition=working.condition(), basis=state.working)

    def _refreshed(self, form: Form, state: _State) -> _State:
        """Another problem gets a path of its own, from the same working set."""
        fresh = self.start(replace(form, is_guessed=False), state.guess)
        data = lambda s: (s.given, s.columns, s.working.factors.turned, s.working.units)
        afresh = lambda old: self.start(form, *self.report(form, old)[:2])
        return when(has_moved(data(fresh), data(state)), afresh, state)

    def pace(self, form: Form) -> Pace:
        work, again = Work(16 * _entries(form)), (_Again(),)
        return super().pace(form)._replace(work=work, second_look=again, follow_ups=again)


def _entries(form: Form) -> int:
    return form.size * (form.size + form.region.row_count)


class _Again(ActiveSet):
    """From the last working set, with new factors: a long path gathers rounding in the old ones."""

    def pace(self, form: Form) -> Pace:
        return super().pace(form)._replace(restarts=False)


def _followed(at: _Point, slopes: Array, rates: Array, most: Array) -> tuple[_Point, Array]:
    """On at these rates until a slack or a multiplier is 0, by `most` at most; and how far."""
    least = jnp.finfo(most.dtype).tiny ** 0.5

    def first(values: Array, rates: Array) -> tuple[Array, Array]:
        speeds = jnp.where(rates < 0, -rates, 0) / jnp.where(values > least, values, least)
        i = near_argmax(speeds, is_fine=True)
        return i, jnp.where(rates[i] < 0, positive(values[i]) / -rates[i], jnp.inf)

    row, slot = first(at.slacks, slopes), first(at.forces, rates)
    place, length = select(row[1] <= slot[1], row, (slot[0] + len(slopes), slot[1]))
    length = jnp.minimum(length, most)
    return _Point(at.slacks + length * slopes, at.forces + length * rates, place), length


def _fall(at: _Point, slopes: Array, rates: Array) -> Array:
    pick = lambda values, place: lax.dynamic_index_in_dim(values, place, 0, False)
    return -jnp.where(
        at.next < len(slopes), pick(slopes, at.next), pick(rates, at.next - len(slopes))
    )
