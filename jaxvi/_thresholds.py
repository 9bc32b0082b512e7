"""The sizes at which the defaults change course. docs/performance.md has the measurements.

Unless a line says otherwise, they count unknowns and multipliers.
"""

# Which method
PIVOTING = 200  # beyond it, the pivots are too many and each too dear
PIVOTED_FUNCTION = 16  # beyond it, pivots beat Newton on a plain function that is affine
PIVOTED_WITH_BOUNDS = 16  # beyond it, a working set beats pivots on rows beside bounds
WORKING_SET = 1000  # unknowns, beyond which a working set's explicit inverses lose too many digits
WORKING_SET_ENTRIES = 2**25  # of the dense matrices that it holds
WORKING_SET_FILL = 0.1  # the share of those below which sparse factors are quicker
INTERIOR = 40  # unknowns, beyond which Newton's steps change too few bounds at a time
ELLIPSOID = 40  # unknowns: it takes about 40 n^2 steps
PARALLEL = 200  # components, beyond which a projection on all their halfspaces costs too much
HALFSPACES = 400  # the most on which an inner projection uses the active-set method
CONES = 2500  # of an MPEC, beyond which one dense projection on its cone takes minutes
POLISHED = 20  # unknowns, beyond which a polish can cost more than a loose `tol` has saved
BRIEF = 20  # unknowns, up to which a first method takes less time than optimising its program
BRIEF_LEADER = 400  # the same for an MPEC, whose program is several times as long

# Which linear solver
ALWAYS_DENSE = 64  # below it, no pattern pays for its indices
DENSE = 400  # beyond it, Krylov steps are quicker than a dense factorisation...
DENSE_WITH_ROWS = 2500  # ...but they do badly on saddle-point systems
DENSE_AFTER_KRYLOV = 1500  # at which a rescue that fails takes a few minutes
DENSE_AT_NEED = 6000  # where nothing else reaches full accuracy
LIBRARY = 250  # below it, a call of the host costs more than a dense factorisation
LONG_BAND = 1000  # rows for each instance, beyond which an accelerator leaves a band to the host
ANALYSED = 300_000  # beyond it, finding the pattern takes longer than Krylov steps do
FRONT = 4000  # the width of a factor's front, beyond which a factorisation does too
FILL = 0.3  # the share of entries beyond which a matrix counts as dense
MOSTLY_ZEROS = 0.05  # the share of entries up to which a concrete dense matrix counts as sparse
SEARCHED_FOR_ZEROS = 4096  # entries, below which that gains nothing
COLOURS = 100  # products for one Jacobian, which would also pay for a Krylov solve
