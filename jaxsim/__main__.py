"""Run a Python program with `jaxsim.patch()` in force, as `python` would run it without."""

import os
import subprocess
import sys

from ._backend.internals import CannotPatch
from ._patch import startup
from ._patch.switch import patch

_USAGE = """\
usage: python -m jaxsim [--same-values] script.py [ARGS ...]
       python -m jaxsim [--same-values] -m module [ARGS ...]
       python -m jaxsim [--same-values] -c command [ARGS ...]

Run a program, and the Python processes that it starts, with jax.random drawing from jaxsim.

  --same-values  replace only the hash, so that every draw keeps JAX's value"""


def _refuse(message: str) -> None:
    print(message, file=sys.stderr)
    sys.exit(2)


def main(arguments: list[str]) -> None:
    """Options end at the script or the module. All that follows is the program's own."""
    # Python's own options, such as -u, stand before "-m jaxsim".
    flags = [x for x in sys.orig_argv[1 : len(sys.orig_argv) - len(arguments) - 1] if x != "-m"]
    same_values = arguments[:1] == ["--same-values"]
    arguments = arguments[same_values:]
    if arguments[:1] in (["-h"], ["--help"]):
        print(_USAGE)
        return
    is_script = arguments[:1] not in (["-m"], ["-c"])
    if len(arguments) < 2 - is_script or (is_script and arguments[0].startswith("-")):
        _refuse(_USAGE)
    if is_script and not os.path.exists(arguments[0]):
        _refuse(f"python -m jaxsim: there is no file {arguments[0]!r}.")
    if sys.flags.ignore_environment or sys.flags.no_site:
        _refuse("python -m jaxsim does not work with -E, -I or -S. Call jaxsim.patch() instead.")
    try:
        patch(samplers=not same_values)  # Only to say now if this JAX cannot be patched.
    except CannotPatch as error:
        sys.exit(str(error))
    paths = [os.path.dirname(startup.__file__), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    os.environ["JAXSIM_PATCH"] = "hash" if same_values else "samplers"
    # A new interpreter runs the program, since this one has imported JAX already.
    command = [sys.executable, *flags, *arguments]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(sys.executable, command)


if __name__ == "__main__":
    main(sys.argv[1:])
