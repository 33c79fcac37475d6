import os
import pwd
import sys
import tempfile

import pytest

from countlab import system

cache_root = system.cache_root.__wrapped__


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in (system.CACHE_VARIABLE, "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "home"


def test_the_cache_is_in_the_home_folder_unless_a_variable_names_another(home, monkeypatch):
    assert cache_root() == home / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "countlab"
    monkeypatch.setenv(system.CACHE_VARIABLE, str(home / "mine"))
    assert cache_root() == home / "mine"


def test_without_a_writable_home_the_cache_is_private_and_is_used_again(home, monkeypatch):
    home.touch()  # Not even root can write in this.
    folder = cache_root()
    assert (folder.parent, folder.stat().st_mode & 0o777) == (home.parent, 0o700)
    monkeypatch.delenv("HOME")
    monkeypatch.setattr(pwd, "getpwuid", {}.__getitem__)
    assert cache_root() == folder


@pytest.mark.parametrize("found", ["open", "link", "file", "another's"])
def test_a_folder_that_another_user_could_have_prepared_is_passed_over(found, tmp_path, monkeypatch):
    if found == "another's":
        monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    usual = tmp_path / f"countlab-{os.getuid()}"
    if found == "link":
        usual.symlink_to(tempfile.mkdtemp(dir=tmp_path))
    elif found == "file":
        usual.touch(0o600)
    else:
        usual.mkdir()
        usual.chmod(0o777 if found == "open" else 0o700)
    folder = system.private_folder(tmp_path)
    assert folder.resolve() != usual.resolve()
    assert (folder.stat().st_mode & 0o777, list(folder.iterdir())) == (0o700, [])
