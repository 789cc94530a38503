"""Installs the committed project from a wheel and from its git URL, and runs every flowgraph that has a generator.

Each goes into a clean environment outside the checkout, and runs from a read-only mount of it as well. It needs pip's
package index, git, and `unshare` from util-linux. Exits with 1 if a run fails.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
NEEDS_AN_INPUT = {"renew"}
READ_ONLY = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && ! touch "$0/x" 2>/dev/null && exec "$@"'


def output(*command: object, **options: object) -> str:
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options).stdout  # type: ignore[call-overload]


def failures(venv: Path, home: Path, read_only: bool) -> int:
    """Without a folder of its own to write to, Numba keeps the compiled kernels under `home`."""
    names = sorted({file.stem for file in venv.glob("lib/*/site-packages/rxpipe/flowgraphs/*.toml")} - NEEDS_AN_INPUT)
    if set(names) != {file.stem for file in (ROOT / "flowgraphs").glob("*.toml")} - NEEDS_AN_INPUT:
        sys.exit(f"The installation has the flowgraphs {names}, which are not those of the checkout.")
    mount = ["unshare", "--mount", "--map-root-user", "sh", "-c", READ_ONLY, venv] if read_only else []
    failed = 0
    for name in names:
        run = *mount, venv / "bin/rxpipe", "run", name, "--frames", 32, "--json"
        try:
            summary = json.loads(output(*run, cwd=home, env={"PATH": os.defpath, "HOME": str(home)}))
            good = summary["blocks"]["delivered"] > 0 and summary["blocks"]["dropped"] == 0 and summary["sum_rate"] > 0
        except subprocess.CalledProcessError:
            good = False
        failed += not good
        print(f"{'runs ' if good else 'FAILS'}  {venv.name}{', read-only' * read_only}: {name}", flush=True)
    return failed


def check(way: str, folder: Path) -> int:
    venv, source = folder / way, f"git+{ROOT.as_uri()}"
    output(sys.executable, "-m", "venv", venv)
    pip = venv / "bin/python", "-m", "pip", "--quiet", "--disable-pip-version-check"
    if way == "wheel":
        output(*pip, "wheel", "--no-deps", "--wheel-dir", folder, source)
        source = str(next(folder.glob("rxpipe-*.whl")))
    output(*pip, "install", source)
    return failures(venv, folder, read_only=True) + failures(venv, folder, read_only=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(int(sum(check(way, Path(scratch)) for way in sys.argv[1:] or ("wheel", "git")) > 0))
