"""The limits that a container or a batch system sets on this process, by Linux control groups."""

import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def memory_limit() -> float:
    """In bytes; infinite if there is none."""
    limits = [math.inf]
    for group in _groups("memory"):
        limits += _numbers(group / "memory.max")
        limits += _numbers(group / "memory.limit_in_bytes")  # version 1
    return min(limits)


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
    """The folder of this process's group and of each group above it, as all their limits apply."""
    own = _own_groups(controller)
    for line in _text(PROCESS / "mountinfo").splitlines():
        mount, _, filesystem = line.partition(" - ")
        kind, *_, options = filesystem.split()
        if kind not in own or (kind == "cgroup" and controller not in options.split(",")):
            continue
        # A container sees only its own branch of the tree, which starts at `root`.
        _id, _parent, _device, root, mount_point, *_ = mount.split()
        inside = own[kind].relative_to(root) if own[kind].is_relative_to(root) else PurePosixPath()
        for group in [inside, *inside.parents]:
            yield Path(mount_point) / group


def _own_groups(controller: str) -> dict[str, PurePosixPath]:
    """This process's group, by the kind of filesystem: `cgroup` is version 1."""
    own = {}
    for line in _text(PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            own["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            own["cgroup"] = PurePosixPath(path)
    return own


def _numbers(file: Path) -> list[int]:
    """The positive numbers in it. No limit is written as `max` or -1."""
    return [int(word) for word in _text(file).split() if word.isdecimal() and int(word) > 0]


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
