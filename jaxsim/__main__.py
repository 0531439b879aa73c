"""Run a Python program with `jaxsim.patch()` in force, as `python` would run it without."""

import os
import runpy
import sys

from ._backend.internals import CannotPatch
from ._patch.switch import patch

_USAGE = """\
usage: python -m jaxsim [--same-values] script.py [ARGS ...]
       python -m jaxsim [--same-values] -m module [ARGS ...]

Run a program with jax.random drawing from jaxsim.

  --same-values  replace only the hash, so that every draw keeps JAX's value"""


def main(arguments: list[str]) -> None:
    """Options end at the script or the module. All that follows is the program's own."""
    same_values = arguments[:1] == ["--same-values"]
    arguments = arguments[same_values:]
    if arguments[:1] in (["-h"], ["--help"]):
        print(_USAGE)
        return
    is_module = arguments[:1] == ["-m"]
    arguments = arguments[is_module:]
    if not arguments or arguments[0].startswith("-"):
        print(_USAGE, file=sys.stderr)
        sys.exit(2)
    if not (is_module or os.path.exists(arguments[0])):
        print(f"python -m jaxsim: there is no file {arguments[0]!r}.", file=sys.stderr)
        sys.exit(2)
    try:
        patch(samplers=not same_values)
    except CannotPatch as error:
        sys.exit(str(error))
    sys.argv = arguments
    if is_module:
        runpy.run_module(arguments[0], run_name="__main__", alter_sys=True)
        return
    if not sys.flags.safe_path:  # The first entry is the working directory, as for any `-m`.
        sys.path[0] = os.path.dirname(os.path.realpath(arguments[0]))
    runpy.run_path(arguments[0], run_name="__main__")


if __name__ == "__main__":
    main(sys.argv[1:])
