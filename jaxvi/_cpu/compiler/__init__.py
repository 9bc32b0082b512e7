"""Lower a program for a CPU in the form that XLA compiles and runs fastest.

XLA compiles each fusion as a module of its own, runs a loop as a list of them, computes again
whatever two of them share, and takes seconds to simplify nested loops. So a jaxpr is translated to
a simplified graph (`translation`, `graph`, `pruning`), in which we choose what is stored (`fusion`)
and what makes one kernel (`outlining`). The result is plain StableHLO (`emission`).
"""
