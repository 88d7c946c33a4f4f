"""The limits that a container or a batch system sets on this process, through Linux's control groups."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def memory_limit() -> float:
    """In bytes; infinite if there is none."""
    files = [
        group / name
        for group in _groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    ]
    return min((limit for file in files for limit in _numbers(file)), default=math.inf)


def cpu_quota() -> float:
    """In cores, perhaps a fraction; infinite if there is none."""
    quotas = [math.inf]
    for group in _groups("cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        quota_and_period = _numbers(group / "cpu.max") or version_1
        if len(quota_and_period) == 2:
            quota, period = quota_and_period
            quotas.append(quota / period)
    return min(quotas)


def _groups(controller: str) -> Iterator[Path]:
    """The folder of this process's group and of each group above it, since all their limits apply."""
    own = {}
    for line in _text(PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            own["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            own["cgroup"] = PurePosixPath(path)
    for line in _text(PROCESS / "mountinfo").splitlines():
        mount, _, filesystem = (half.split() for half in line.partition(" - "))
        kind, options = filesystem[0], filesystem[-1].split(",")
        if kind not in own or (kind == "cgroup" and controller not in options):
            continue
        # A container sees only its own branch of the tree, which starts at `root`.
        root, mount_point = mount[3], Path(mount[4])
        inside = own[kind].relative_to(root) if own[kind].is_relative_to(root) else PurePosixPath()
        yield from (mount_point / group for group in [inside, *inside.parents])


def _numbers(file: Path) -> list[int]:
    """The positive numbers in it. No limit is written as `max` or -1."""
    return [int(word) for word in _text(file).split() if word.isdecimal() and int(word) > 0]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
