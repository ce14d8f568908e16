"""Two MPI ranks on this machine."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from support.paths import MDL


def on_ranks(*arguments, second=(), command="run"):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    own = [*MDL, command, *map(str, arguments)]
    loopback = os.environ | {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}
    job = [launcher, "-n", "1", *own, ":", "-n", "1", *own, *second]
    return subprocess.run(
        job, capture_output=True, text=True, timeout=200, env=loopback, check=False
    )
