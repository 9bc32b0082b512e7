"""Tests of the CPU's own machinery. They are left out where it is."""

import functools

from jaxvi._batch.door import faster


def compiled(fn):
    return functools.partial(faster, fn)
