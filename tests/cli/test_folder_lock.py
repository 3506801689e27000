import errno
import os

import pytest

import jaxmag as jm
from jaxmag.jobs.results.folders import Folder

fcntl = pytest.importorskip("fcntl")


def claim(path):
    return Folder(str(path), "a job", [], force=False)


def test_a_job_without_results_leaves_no_lock_file_or_folder(tmp_path):
    with claim(tmp_path / "out"):
        assert os.listdir(tmp_path / "out") == [".jaxmag.lock"]
    assert os.listdir(tmp_path) == []


def test_a_refused_job_leaves_the_lock_with_its_holder(tmp_path):
    with claim(tmp_path):
        for _ in range(2):
            with pytest.raises(ValueError, match="Another job is running"):
                claim(tmp_path)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gives_a_warning(code, tmp_path, monkeypatch):
    def flock(descriptor, operation):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.warns(jm.JaxmagWarning, match="Cannot lock the folder"), claim(tmp_path / "out"):
        pass
    assert os.listdir(tmp_path) == []


def test_a_lock_file_that_cannot_be_opened_is_an_error(tmp_path):
    (tmp_path / ".jaxmag.lock").mkdir()
    with pytest.raises(ValueError, match="Cannot write to the folder"):
        claim(tmp_path)


def test_a_lock_on_a_file_that_the_last_job_deleted_is_taken_again(tmp_path, monkeypatch):
    real_flock = fcntl.flock

    def flock_after_deletion(descriptor, operation):
        monkeypatch.setattr(fcntl, "flock", real_flock)
        (tmp_path / ".jaxmag.lock").unlink()
        real_flock(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", flock_after_deletion)
    with claim(tmp_path), pytest.raises(ValueError, match="Another job is running"):
        claim(tmp_path)
