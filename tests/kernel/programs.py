"""Build an exported function into a program, under the strict flags and the sanitizers."""

import os
import re
import resource
import subprocess

import jax
import numpy as np

import jaxvi

STRICT = "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"
# The address sanitizer reserves terabytes, and so cannot start under a limit on memory.
_LIMITS = {resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS)}
_ADDRESS = "address" if {resource.RLIM_INFINITY} == _LIMITS else "bounds"
SANITIZED = (
    "-O0",
    f"-fsanitize={_ADDRESS},undefined,float-cast-overflow",
    "-fno-sanitize-recover=all",
)
# Each array is a block of its own on the heap, so that a read or a write beside it is caught.
_MAIN = """
#include <stdio.h>
#include <stdlib.h>
#include "solve.h"
int main(void) {{
  size_t sizes[] = {{{sizes}}};
  void *p[{count}];
  for (int i = 0; i < {count}; i++) p[i] = sizes[i] ? malloc(sizes[i]) : NULL;
  while (getchar() != EOF) {{
    for (int i = 0; i < {given}; i++) if (sizes[i] && !fread(p[i], sizes[i], 1, stdin)) abort();
    solve({pointers});
    for (int i = {given}; i < {count}; i++) if (sizes[i]) fwrite(p[i], sizes[i], 1, stdout);
  }}
  for (int i = 0; i < {count}; i++) free(p[i]);
  return 0;
}}
"""


def cc(folder, *args):
    command = [os.environ.get("CC", "cc"), *STRICT, *args]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]


def in_c(fn, cases, folder, flags=SANITIZED):
    """`vmap(fn)(*cases)`, by the exported function."""
    cases, first = jax.tree.map(np.asarray, cases), lambda leaf: np.asarray(leaf)[0]
    jaxvi.export_c(fn, example := jax.tree.map(first, cases), folder)
    leaves, (results, structure) = (
        jax.tree.leaves(cases),
        jax.tree.flatten(jax.eval_shape(fn, *example)),
    )
    sizes = [leaf.size * leaf.dtype.itemsize for leaf in (*map(first, leaves), *results)]
    pointers = ", ".join(f"p[{i}]" for i in range(len(sizes)))
    fields = dict(sizes=str(sizes)[1:-1], count=len(sizes), given=len(leaves), pointers=pointers)
    (folder / "main.c").write_text(_MAIN.format(**fields))
    cc(folder, *flags, "-fstack-usage", "solve.c", "main.c", "-o", "program", "-lm")
    if flags != SANITIZED:
        stated = re.search(r"SOLVE_STACK_BYTES (\d+)", (folder / "solve.h").read_text())
        frames = [
            line.split("\t") for su in folder.glob("*.su") for line in su.read_text().splitlines()
        ]
        assert 0 < sum(int(frame[1]) for frame in frames) <= int(stated[1])
    given = b"".join(b"+" + b"".join(v.tobytes() for v in case) for case in zip(*leaves))
    done = subprocess.run([folder / "program"], input=given, capture_output=True, timeout=300)
    assert done.returncode == 0 and not done.stderr, done.stderr.decode()[:3000]
    rows = np.frombuffer(done.stdout, np.uint8).reshape(len(leaves[0]), -1)
    parts = np.split(rows, np.cumsum(sizes[len(leaves) : -1]), 1)
    typed = lambda part, like: np.frombuffer(part.tobytes(), like.dtype).reshape(
        len(rows), *like.shape
    )
    return structure.unflatten(map(typed, parts, results))
