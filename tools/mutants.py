"""Plant each slip of mutants.toml in a copy, and show that a quick test other than a golden one
fails. Give words of their names to run only some."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
SLIPS = tomllib.loads((ROOT / "tools/mutants.toml").read_text())["slip"]


def planted(slip):
    source = (ROOT / "jaxsim" / slip["file"]).read_text()
    if source.count(slip["old"]) != 1:
        raise ValueError(f"{slip['name']}: its text must stand once in {slip['file']}")
    return source.replace(slip["old"], slip["new"])


def catcher(slip):
    """The first test that fails, or None."""
    with tempfile.TemporaryDirectory() as folder:
        for part in ("jaxsim", "tests", "tools", "benchmarks"):
            shutil.copytree(ROOT / part, Path(folder, part), ignore=lambda *_: ["__pycache__"])
        shutil.copy(ROOT / "pyproject.toml", folder)
        Path(folder, "tests/golden.json").unlink()
        Path(folder, "jaxsim", slip["file"]).write_text(planted(slip))
        command = [sys.executable, "-m", "pytest", "-xq", *shlex.split(slip["tests"])]
        run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    failed = re.search(r"^FAILED (.*?)( - .*)?$", run.stdout, re.M)
    return failed[1] if failed and "golden.json" not in run.stdout else None


def main(words):
    slips = [slip for slip in SLIPS if not words or any(word in slip["name"] for word in words)]
    survivors = 0
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as workers:
        for slip, test in zip(slips, workers.map(catcher, slips), strict=True):
            print(f"{'caught  ' if test else 'SURVIVED'} {slip['name']}: {test}", flush=True)
            survivors += not test
    print(f"{len(slips) - survivors} of {len(slips)} caught")
    return bool(survivors)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
