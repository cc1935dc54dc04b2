"""Work on a copy of the repository, so that a build leaves nothing in the tree."""

import shutil
import subprocess
from pathlib import Path

from conftest import lacking

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    """Run a command that must succeed. If it does not, show what it printed."""
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}\n{done.stderr}"
    return done


def copy_tracked(folder):
    """Copy the files that git tracks, as they now stand, into `folder`."""
    if not (ROOT / ".git").exists():
        lacking("this is not a git checkout")
    for name in run("git", "ls-files", "-z", cwd=ROOT).stdout.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder
