"""`export_c`: a function of arrays as a C file and its header."""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxvi._batch.door import as_c
from jaxvi._form.solution import Status
from jaxvi._jax.pytree import PyTree, is_array, require_callable

MOST_STACK = 2**22  # bytes: half of what Linux and macOS give a main thread
_SPILLED = 2**16  # bytes at most, of the second copies that a compiler may keep as it unrolls
_LIBM_STACK = 2048  # bytes for the calls of libm and of the helpers
_KEYWORDS = """alignas alignof and and_eq asm auto bitand bitor bool break case catch char class
    compl concept const consteval constexpr constinit continue decltype default delete do double
    else enum explicit export extern false float for friend goto if inline int long main mutable
    namespace new noexcept not not_eq nullptr operator or or_eq private protected public register
    requires restrict return short signed sizeof static static_assert struct switch template this
    thread_local throw true try typedef typeid typename typeof union unsigned using virtual void
    volatile while xor xor_eq linux unix"""
_LIBC = """abort abs aligned_alloc alloca atexit atof atoi atol calloc clock div errno exit
    f?(get|put)[cs] fclose fflush fopen fork fputs fread free fwrite getchar getenv index
    is(alnum|alpha|blank|cntrl|digit|graph|lower|print|punct|space|upper|xdigit) l?labs malloc
    mem(chr|cmp|cpy|move|set) putchar qsort raise s?rand realloc remove rename signal system time
    str[nr]?(cat|chr|cmp|cpy|len|spn|str) to(lower|upper) v?(f|s|sn)?(printf|scanf)"""
_LIBM = """c?a?(cos|sin|tan)h? atan2 c?abs carg cbrt ceil cimag conj copysign cproj creal drem erfc?
    c?exp exp(2|10|m1) fabs fdim finite floor fma fmax fmin fmod fpclassify frexp [lt]?gamma hypot
    ilogb is(finite|inf|nan|normal|unordered|(less|greater)+(equal)?) [jy][01n] ldexp c?log
    log(10|1p|2|b) modf nan nearbyint next(after|toward) c?pow remainder remquo l?l?r(int|ound)
    scalb(l?n)? signbit significand sincos c?sqrt trunc"""
_ANY = lambda words: f"({'|'.join(words.split())})"
_RESERVED = re.compile(
    rf"{_ANY(_KEYWORDS)}|{_ANY(_LIBC)}|{_ANY(_LIBM)}[fl]?|(jv|JV)_.*|.*_t|INFINITY|NAN|NULL"
    r"|(FP|HUGE|M|MATH|U?INT\w*|PTRDIFF|SIZE|SIG|WCHAR|WINT)_[A-Z0-9_]+|math_errhandling|signgam"
)
_HEADER = """\
/* Written by jaxvi. Build {name}.c with it, as C99 or later and with libm, and never with
 * -ffast-math: the solver relies on infinities and NaN.
 *
 * Each pointer is to all the entries of one array, with its last index running fastest. A result
 * may overwrite an argument, and an empty array may be NULL. The function uses no heap and keeps
 * no state, so several threads may call it at once.{statuses}
 */
#ifndef JAXVI_{name}_H
#define JAXVI_{name}_H

#include <stdbool.h>
#include <stdint.h>

/* A call needs at most {stack} bytes of stack. */
#define {macro}_STACK_BYTES {stack}

#ifdef __cplusplus
extern "C" {{
#endif

void {name}(
{parameters}
);

#ifdef __cplusplus
}}
#endif

#endif
"""


def export_c(
    fn: Callable[..., PyTree],
    example_args: Sequence[PyTree],
    folder: str | os.PathLike[str],
    name: str = "solve",
) -> None:
    """Write `fn` as `name.c` and `name.h`: C99, with no heap and no library but libm.

    Use it to run a solve where there is no Python, as in a controller. `void name(...)` takes
    one pointer for each leaf of the arguments, and then one for each leaf of the result, each
    in C order and in its own dtype. The header lists them, and says how much stack a call needs.
    Fall-backs and derivatives are exported too. All that depends only on what `fn` closes over,
    such as the inverse of a fixed matrix, is computed now.

    Args:
        fn: a function that JAX can trace. A primitive with no rule, a call of the host, or more
            than 4 MiB of stack is a `ValueError` that names it.
        example_args: a tuple of its arguments, of which only the shapes and dtypes count.
        folder: where the two files go. It is made if need be.
        name: a C identifier that neither the language nor its library has taken.

    >>> import pathlib, tempfile
    >>> def prices(q):
    ...     return jaxvi.solve(jaxvi.lcp([[2.0, 1.0], [1.0, 2.0]], q), fallback=False).x
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     jaxvi.export_c(prices, (np.zeros(2),), folder, "prices")
    ...     print("const double *in_q," in pathlib.Path(folder, "prices.h").read_text())
    True
    """
    require_callable("fn", fn)
    _require_identifier(name)
    if not isinstance(example_args, (tuple, list)):
        raise TypeError(
            f"`example_args` must be a tuple of the arguments of `fn`, got "
            f"{type(example_args).__name__}. For one argument, pass `(argument,)`."
        )
    for path, leaf in jax.tree.leaves_with_path(tuple(example_args)):
        if not is_array(leaf) and not isinstance(leaf, (int, float, jax.ShapeDtypeStruct)):
            where = f"`example_args{jax.tree_util.keystr(path)}`"
            raise TypeError(f"{where} must be an array or a number, got {type(leaf).__name__}.")
    closed, function = as_c(fn, *example_args)
    stack = -(-(function.bytes + min(function.bytes, _SPILLED) + _LIBM_STACK) // 1024) * 1024
    if stack > MOST_STACK:
        raise ValueError(
            f"The exported function would need {stack:,} bytes of stack, and the limit is "
            f"{MOST_STACK:,}. It grows with the square of the unknowns and rows, and "
            "several times over with a solve's fall-backs."
        )
    trees = [*_named(fn, example_args), ("out", closed.outputs.unflatten(closed.results))]
    statuses = "A status is " + ", ".join(f"{each.value} for {each.name}" for each in Status) + "."
    note = textwrap.fill(statuses, 100, initial_indent=" * ", subsequent_indent=" * ")
    header = _HEADER.format(
        name=name,
        macro=name.upper(),
        stack=stack,
        statuses=f"\n *\n{note}",
        parameters="\n".join(_described(trees, function.parameters)) or "    void",
    )
    definition = f"void {name}({', '.join(function.parameters) or 'void'}) {{\n{function.body}\n}}"
    code = f'/* Written by jaxvi. */\n#include "{name}.h"\n{function.head}\n\n{definition}\n'
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, f"{name}.h").write_text(header)
    Path(folder, f"{name}.c").write_text(code)


def _require_identifier(name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
        raise ValueError(
            "`name` must be a C identifier: a letter, and then up to 62 letters, digits and "
            f"underscores; got {name!r}."
        )
    if _RESERVED.fullmatch(name):
        raise ValueError(f"`name` is {name!r}, which C or its library has taken; choose another.")


def _named(fn: Callable[..., Any], args: Sequence[PyTree]) -> list[tuple[str, PyTree]]:
    """The arguments, by the names of their parameters where `fn` shows them."""
    try:
        names = list(inspect.signature(fn).bind(*args).arguments)
    except (TypeError, ValueError):
        names = []
    names = names if len(names) == len(args) else list(map(str, range(len(args))))
    return [(f"in_{name}", arg) for name, arg in zip(names, args)]


def _described(trees: list[tuple[str, PyTree]], parameters: list[str]) -> Iterator[str]:
    """A line for each parameter. Of a user's names only letters and digits reach the file."""
    leaves = [(lead, *pair) for lead, tree in trees for pair in jax.tree.leaves_with_path(tree)]
    taken: set[str] = set()
    for (lead, path, leaf), parameter in zip(leaves, parameters, strict=True):
        name = "_".join(re.findall(r"[A-Za-z0-9]+", lead + jax.tree_util.keystr(path)))[:60]
        while name in taken:
            name = f"{name}_{len(taken)}"
        taken.add(name)
        declaration = f"{parameter.partition('*')[0]}*{name}{',' * (len(taken) < len(leaves))}"
        shape = f"of shape {' x '.join(map(str, np.shape(leaf)))}" if np.shape(leaf) else "a scalar"
        role = "result" if lead == "out" else "argument"
        yield f"    {declaration:<48} /* {role}, {shape} */"
