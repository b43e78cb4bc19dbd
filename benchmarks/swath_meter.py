"""Measure a command from outside: its time, peak memory and bytes read. Linux only."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int
    read_bytes: int
    output: str

    def __str__(self) -> str:
        return (
            f"{self.seconds:7.2f} s {self.peak_bytes / 1e9:6.2f} GB peak "
            f"{self.read_bytes / 1e9:6.2f} GB read"
        )


def measure(*command: object) -> Run:
    """Run a command to its end.

    Memory is the most that it and its children held together. Bytes read are those of its read
    calls, cached or not, which include Python's own modules and leave out memory-mapped files.
    """
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        read_before = psutil.Process().io_counters().read_chars
        started, peaks, ended = time.perf_counter(), [0], threading.Event()
        child = subprocess.Popen(list(map(str, command)), stdout=output, stderr=errors)
        watched = psutil.Process(child.pid)
        sampler = threading.Thread(target=_sample_memory, args=(watched, peaks, ended), daemon=True)
        sampler.start()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - started
        ended.set()
        sampler.join()
        # A child's reads are added to its parent's when it ends.
        read = psutil.Process().io_counters().read_chars - read_before
        child.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if child.returncode:
            sys.exit(f"{' '.join(child.args)} failed:\n{output.read()}{errors.read()}")
        return Run(seconds, max(*peaks, 1024 * usage.ru_maxrss), read, output.read())


def _sample_memory(process: psutil.Process, peaks: list[int], ended: threading.Event) -> None:
    while not ended.wait(0.25):
        with suppress(psutil.Error):
            peaks.append(sum(p.memory_info().rss for p in [process, *process.children(True)]))
