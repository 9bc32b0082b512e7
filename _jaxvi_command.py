"""The start of the `jaxvi` command. It lies outside the package, to answer before JAX is loaded."""

import importlib
import importlib.metadata
import sys

USAGE = """\
usage: jaxvi MODEL.nl [NAME=VALUE ...]    solve an AMPL model, and print a listing
       jaxvi STUB -AMPL [NAME=VALUE ...]  solve STUB.nl, and write STUB.sol
       jaxvi -v                           print the version

Options, which may also come from the variable jaxvi_options:
  tol         a bound on the residual; by default the test does not depend on units
  max_steps   the most steps
  time_limit  the most seconds, after compilation
  verbose     1 prints a line at each check"""


def main() -> int:
    arguments = sys.argv[1:]
    if {"-v", "--version"} & {*arguments}:
        print(f"jaxvi {importlib.metadata.version('jaxvi')}")
        return 0
    words = [word for word in arguments if not word.startswith("-AMPL")]
    flags = {word for word in words if word.startswith("-") and not word[1:2].isdecimal()}
    if flags or not words:
        is_asked = bool(flags & {"-h", "--help", "-?", "-="})
        print(USAGE, file=sys.stdout if is_asked else sys.stderr)
        return 0 if is_asked else 2
    return int(importlib.import_module("jaxvi._files.command").run(arguments))


if __name__ == "__main__":
    sys.exit(main())
