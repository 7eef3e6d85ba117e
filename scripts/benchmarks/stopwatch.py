"""Run a command, and print its wall time, processor time and peak memory as JSON.

    python stopwatch.py SECONDS COMMAND...

This is a small process of its own because a child's peak memory starts from its parent's. The peak is that of the
command's largest process. After SECONDS the command and its children are killed. Its output goes to the files
``stdout`` and ``stderr`` in the working folder.
"""

import json
import os
import signal
import sys
import time
from contextlib import suppress


def main(limit: str, *command: str) -> None:
    """Run the command."""
    writing = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
    to_files = [(os.POSIX_SPAWN_OPEN, number, name, writing, 0o666) for number, name in ((1, "stdout"), (2, "stderr"))]
    start = time.perf_counter()
    child = os.posix_spawn(command[0], command, os.environ, file_actions=to_files, setpgroup=0)
    signalled = []

    def stop(number: int, _: object) -> None:
        signalled.append(number)
        with suppress(ProcessLookupError):
            os.killpg(child, signal.SIGKILL)

    for number in (signal.SIGALRM, signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, stop)
    signal.setitimer(signal.ITIMER_REAL, float(limit))
    _, code, usage = os.wait4(child, 0)
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    record = {
        "status": "done" if code == 0 else "stopped" if signal.SIGALRM in signalled else "failed",
        "seconds": round(seconds, 3),
        "cpu_seconds": round(usage.ru_utime + usage.ru_stime, 3),
        "peak_mb": round(peak_bytes / 1e6),
    }
    print(json.dumps(record))


if __name__ == "__main__":
    main(*sys.argv[1:])
