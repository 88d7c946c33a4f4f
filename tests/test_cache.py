"""The folder of compiled programs: who may write there, its size, and damaged entries."""

import os
import subprocess
import sys
import zlib

import jax
import pytest

from hybridjax import cache

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
SOMEBODY = 54321


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HYBRIDJAX_CACHE", str(tmp_path / "above" / "cache"))
    path = tmp_path / "above" / "cache" / "compiled"
    for level in (path.parent.parent, path.parent, path):
        level.mkdir(0o700)
    return path


def chosen():
    """The folder that JAX would be given. The tests' own stays in use."""
    updates = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(type(jax.config), "values", {"jax_compilation_cache_dir": "", "jax_enable_compilation_cache": 1})
        patch.setattr(jax.config, "update", updates.__setitem__)
        cache.use_compilation_cache()
    return updates.get("jax_compilation_cache_dir")


def test_the_oldest_files_go_also_from_a_subfolder(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    (folder / "tuning").mkdir()
    for age, name in enumerate(["old", "tuning/old", "tuning/new", "new"], 1):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (age, age))
    os.utime(folder / "tuning", (0, 0))
    assert chosen() == str(folder)
    assert {str(path.relative_to(folder)) for path in folder.rglob("*")} == {"tuning", "tuning/new", "new"}


def test_only_damaged_entries_go_however_old_they_look(folder):
    content = zlib.compress(bytes(range(256)) * 9)
    whole, cut, empty, flipped = paths = [folder / f"jit_f-{digit * 64}-cache" for digit in "0123"]
    for path in paths:
        path.write_bytes(content)
    chosen()
    assert all(path.exists() for path in paths)
    cut.write_bytes(content[:-9])
    empty.write_bytes(b"")
    flipped.write_bytes(content[:99] + b"rot" + content[102:])
    os.utime(flipped, (1, 1))
    chosen()
    assert list(folder.iterdir()) == [whole]


def test_python_mends_an_entry_without_a_warning(folder):
    script = "import jax, hybridjax as hj; hj.configure(cache=True); assert jax.jit(lambda x: x + 1)(1.0) == 2"

    def entries():
        assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stderr == b""
        return sorted(folder.glob("jit__lambda*"))

    [entry] = entries()
    entry.write_bytes(b"cut short")
    assert entries() == [entry]
    assert entry.stat().st_size > 100


@pytest.mark.parametrize(("level", "mode"), [(0, 0o777), (0, 0o770), (0, 0o1777), (1, 0o777), (2, 0o757)])
def test_a_folder_that_others_can_write_or_replace_is_refused_and_untouched(folder, level, mode):
    path = [folder, *folder.parents][level]
    path.chmod(mode)
    with pytest.warns(UserWarning, match=f"others can write to {path},"):
        assert chosen() is None
    assert path.stat().st_mode & 0o7777 == mode


def test_a_sticky_parent_will_do(folder):
    folder.parent.chmod(0o1777)
    assert chosen() == str(folder)


def test_a_link_is_judged_by_where_it_leads(folder, tmp_path):
    target = tmp_path / "elsewhere" / "programs"
    target.parent.mkdir(0o700)
    folder.rename(target)
    folder.symlink_to(target)
    assert chosen() == str(target)
    target.parent.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert chosen() is None


@as_root
@pytest.mark.parametrize("level", [0, 1, 2])
def test_another_users_folder_is_refused(folder, level):
    os.chown([folder, *folder.parents][level], SOMEBODY, -1)
    with pytest.warns(UserWarning, match="another user owns"):
        assert chosen() is None


@as_root
def test_a_parent_may_be_open_to_a_private_group_and_to_no_other(folder):
    folder.parent.chmod(0o775)
    assert chosen() == str(folder)
    os.chown(folder.parent, -1, SOMEBODY)
    with pytest.warns(UserWarning, match="others can write"):
        assert chosen() is None


@as_root
def test_what_another_user_left_there_is_removed(folder):
    (folder / "left").write_bytes(b"code")
    os.chown(folder / "left", SOMEBODY, -1)
    assert chosen() == str(folder)
    assert not list(folder.iterdir())
