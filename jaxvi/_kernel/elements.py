"""Single numbers in C: their types, their literals, and a rule for each elementwise primitive.

Each rule gives XLA's result where C's is undefined or differs: integers wrap round, a division by
0 gives -1, a conversion saturates, and a maximum passes NaN on and puts 0 above -0.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np


class Unsupported(ValueError):
    """A program that cannot be written as one function, or run as one. It says why."""


HALVES = "float16", "bfloat16"  # held in a float, and rounded after each operation
_TYPES = {"bool": "bool", "float64": "double", "key<fry>": "uint64_t"}
_TYPES |= dict.fromkeys(("float32", *HALVES), "float")
_TYPES |= {f"{u}int{bits}": f"{u}int{bits}_t" for u in ("", "u") for bits in (8, 16, 32, 64)}
_LIBM = """acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erfc exp exp2 expm1 floor lgamma
    log log1p log2 sin sinh sqrt tan tanh"""
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}

#: For each primitive an expression in a, b and c, by the kind of a: float, signed, unsigned or
#: boolean. {f} ends the name of a function on floats, and {U} is a type in which sums wrap round.
ELEMENTWISE: dict[str, dict[str, str]] = {
    **{name: {"f": name + "{f}(a)"} for name in _LIBM.split()},
    **{name: {"fiub": f"a {sign} b"} for name, sign in _COMPARISONS.items()},
    **{name: {"f": name + "{f}(a, b)"} for name in ("atan2", "nextafter", "pow")},
    "add": {"f": "a + b", "iu": "({U})a + ({U})b", "b": "a | b"},
    "sub": {"f": "a - b", "iu": "({U})a - ({U})b"},
    "mul": {"f": "a * b", "iu": "({U})a * ({U})b", "b": "a & b"},
    "neg": {"f": "-a", "iu": "0 - ({U})a"},
    "div": {"f": "a / b", "i": "b == 0 ? -1 : b == -1 ? ({T})(0 - ({U})a) : a / b"}
    | {"u": "b == 0 ? {most} : a / b"},
    "rem": {"f": "fmod{f}(a, b)", "i": "b == 0 ? a : b == -1 ? 0 : a % b", "u": "b ? a % b : a"},
    "max": {
        "f": "a > b ? a : a < b ? b : a == b && a == 0 ? a + b : a == a ? b : a",
        "iub": "a > b ? a : b",
    },
    "min": {
        "f": "a < b ? a : a > b ? b : a == b && a == 0 ? -(-a - b) : a == a ? b : a",
        "iub": "a < b ? a : b",
    },
    "abs": {"f": "fabs{f}(a)", "i": "a < 0 ? ({T})(0 - ({U})a) : a", "ub": "a"},
    "sign": {"fi": "a > 0 ? 1 : a < 0 ? -1 : a", "u": "a > 0"},
    "and": {"iub": "a & b"},
    "or": {"iub": "a | b"},
    "xor": {"iub": "a ^ b"},
    "not": {"iu": "~a", "b": "!a"},
    "shift_left": {"iu": "({U})b < {bits} ? ({U})a << b : 0"},
    "shift_right_logical": {"iu": "({U})b < {bits} ? (uint{bits}_t)a >> b : 0"},
    "shift_right_arithmetic": {"iu": "(int{bits}_t)a >> (({U})b < {bits} ? b : {bits} - 1)"},
    "is_finite": {"f": "fabs{f}(a) < INFINITY"},
    "rsqrt": {"f": "1 / sqrt{f}(a)"},
    "logistic": {"f": "1 / (1 + exp{f}(-a))"},
    "fma": {"f": "fma{f}(a, b, c)"},
    "fmuladd": {"f": "a * b + c"},
}
#: Those that only other rules use.
OPERATIONS = ELEMENTWISE | {
    "choose": {"b": "a ? b : c"},
    "round": {"f": "round{f}(a)"},
    "round_to_even": {"f": "rint{f}(a)"},
    "clamped": {"iu": "a > 0 ? (({U})a < ({U})b ? (int32_t)a : b) : 0"},
    "is_within": {"iu": "(uint64_t)a <= (uint64_t)b"},
    "sorts_before": {"f": "(a < b) | ((a == a) & (b != b))", "iub": "a < b"},
    "argmax": {"f": "(a > b) | ((a != a) & (b == b))", "iub": "a > b"},
    "argmin": {"f": "(a < b) | ((a != a) & (b == b))", "iub": "a < b"},
    "saturated": {"f": "a != a ? 0 : a <= ({T})b ? b : a >= ({T})c ? c : ({R})a"},
    # To b bits after the point, where c is the greatest exponent.
    "shortened": {
        "f": "if (a == 0 || !(fabs(a) < INFINITY)) return a;\n"
        "  int last = (ilogb(a) > 1 - c ? ilogb(a) : 1 - c) - b;\n"
        "  double near = ldexp(rint(ldexp(a, -last)), last);\n"
        "  return fabs(near) < ldexp(2.0, c) ? near : a * INFINITY"
    },
    "bitcast": {"fiu": "union {{ {T} from; {R} to; }} both;\n  both.from = a;\n  return both.to"},
}


def no_rule(equation: Any) -> Unsupported:
    name = equation.primitive.name
    if "callback" in name or name.startswith("debug"):
        who = "`from_numpy`, `verbose`, `callback`, `time_limit` and sparse factors"
        return Unsupported(f"there is no rule for `{name}`, which calls Python, as {who} do")
    return Unsupported(f"there is no rule for the primitive `{name}`")


def c_type(dtype: Any) -> str:
    if str(dtype) not in _TYPES:
        raise Unsupported(f"there is no rule for numbers of type {dtype}")
    return _TYPES[str(dtype)]


def is_plain(dtype: Any) -> bool:
    """Whether C holds it as JAX does, so that it can be an argument or a result."""
    return str(dtype) in _TYPES and str(dtype) not in (*HALVES, "key<fry>")


def kind(dtype: Any) -> str:
    return {"double": "f", "float": "f"}.get(c_type(dtype), c_type(dtype)[0])


def literal(value: Any, dtype: Any) -> str:
    name = c_type(dtype)
    if kind(dtype) != "f":
        if (whole := int(value)) == -(2**63):
            return "(-9223372036854775807LL - 1)"
        return f"({name}){whole}{'ULL' * (whole >= 2**63)}"
    if not np.isfinite(number := float(value)):
        return f"({name}){'NAN' if np.isnan(number) else '-' * (number < 0) + 'INFINITY'}"
    return f"({number!r}{'f' * (name == 'float')})"


def extremes(dtype: Any) -> tuple[Any, Any]:
    if kind(dtype) in "iu":
        return jnp.iinfo(dtype).min, jnp.iinfo(dtype).max
    return (-np.inf, np.inf) if kind(dtype) == "f" else (False, True)


def definition(operation: str, result: Any, operands: tuple[Any, ...]) -> tuple[str, str]:
    """The name and the text of a function that does this on operands of these dtypes."""
    first, types = operands[0], list(map(c_type, (result, *operands)))
    body = next((t for kinds, t in OPERATIONS[operation].items() if kind(first) in kinds), None)
    if body is None:
        raise Unsupported(f"there is no rule for the primitive `{operation}` on {first}")
    bits = 8 * first.itemsize
    body = body.format(
        R=types[0],
        T=types[1],
        U=f"uint{max(bits, 32)}_t",
        f="f" * (types[1] == "float"),
        bits=bits,
        most=literal(extremes(first)[1], first),
    )
    name = "_".join(["jv", operation, *(each.removesuffix("_t") for each in types)])
    parameters = ", ".join(map("{} {}".format, types[1:], "abc"))
    body = body if "return" in body else f"return {body}"
    return name, f"JV_INLINE {types[0]} {name}({parameters}) {{\n  {body};\n}}"
