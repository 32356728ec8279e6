"""The checkpoint as a file: its path, its permissions, two writers, and damage."""

import io
import json
import os
import shutil
import subprocess
import sys
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import Recorder, assert_optimal, distance
from resumable_runs import run
from seams import save_checkpoints_every

import bundletr as bt
from bundletr._driver.checkpoint import files

TESTS = Path(__file__).parents[1]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and permissions")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


def solve(path, **options):
    return bt.minimize(distance, np.zeros(3), checkpoint=path, **options)


def stored_calls(path):
    with np.load(path) as stored:
        return json.loads(stored["header.json"])["calls"]


@posix_only
@pytest.mark.parametrize("target_exists", [False, True])
def test_a_link_is_followed(target_exists, path, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    target = tmp_path / "elsewhere" / "file"
    if target_exists:
        solve(target, maxfev=2)
    path.symlink_to(target)
    calls = solve(path).nfev
    assert path.is_symlink()
    assert stored_calls(target) == calls


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_mode_is_kept(mode, path):
    solve(path, maxfev=2)
    path.chmod(mode)
    assert solve(path).nfev == stored_calls(path) > 2
    assert path.stat().st_mode & 0o777 == mode


def test_a_tilde_is_expanded(path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(path.parent))
    assert solve("~/run.ckpt").nfev == stored_calls(path)


def test_other_files_are_left_alone(tmp_path):
    long, neighbour = tmp_path / ("x" * 250), tmp_path / ("x" * 250 + ".tmp")
    neighbour.write_text("mine")
    assert solve(long).nfev == stored_calls(long)
    assert (neighbour.read_text(), len(os.listdir(tmp_path))) == ("mine", 2)


@pytest.mark.parametrize("folder", ["missing", "a file"])
def test_a_path_that_cannot_be_written_is_an_error_before_the_first_call(folder, tmp_path):
    (tmp_path / "a file").touch()
    oracle = Recorder(distance)
    with pytest.raises(ValueError, match=r"cannot be written.*folder that exists"):
        bt.minimize(oracle, np.zeros(3), checkpoint=tmp_path / folder / "run.ckpt")
    assert not oracle.points


def test_two_runs_on_one_path_leave_it_whole_at_every_moment(path, monkeypatch):
    def read(step):
        counts.append(files.read(path).calls)

    save_checkpoints_every(0, monkeypatch)
    counts = []
    with ThreadPoolExecutor(3) as pool:
        options = [{"tol": tol, "callback": read} for tol in (1e-6, 1e-7, 1e-8)]
        runs = [pool.submit(run, "bundle", checkpoint=path, **one) for one in options]
    assert all(one.result().success for one in runs)
    assert len(counts) >= max(one.result().nit for one in runs)
    assert os.listdir(path.parent) == [path.name]


def test_a_failed_last_save_keeps_the_finished_result(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    save_checkpoints_every(1e9, monkeypatch)
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning) as caught:
        solve(path)
    assert_optimal(caught.value.partial_result, 1)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)


def declaring(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return header.getvalue() + bytes(8 * 7)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("shape", [(10**12,), (7,)], ids=["more than it holds", "another size"])
def test_an_array_of_the_wrong_size_is_refused(shape, version, path):
    shutil.copy(TESTS / "fixtures" / f"bundle-v{version}.ckpt", path)
    rewrite(path, lambda members: members.update({"cuts/centre.npy": declaring(shape)}))
    with pytest.raises(ValueError, match="damaged"):
        run("bundle", checkpoint=path)


@pytest.mark.parametrize("version", [1, 2])
def test_any_missing_member_is_noticed(version, path):
    """Version 1 has no list of its members, so it can lose a column of a method's history."""
    fixture = TESTS / "fixtures" / f"decompose-v{version}.ckpt"
    with zipfile.ZipFile(fixture) as archive:
        names = [name for name in archive.namelist() if version > 1 or "history" not in name]
    for name in names:
        shutil.copy(fixture, path)
        rewrite(path, lambda members, name=name: members.pop(name))
        with pytest.raises(ValueError, match=r"damaged|not a checkpoint"):
            files.read(path)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_flipped_bit_in_the_directory_is_refused_or_loses_nothing(version, path):
    fixture = TESTS / "fixtures" / f"smooth-v{version}.ckpt"
    contents, whole, refused = fixture.read_bytes(), files.read(fixture), 0
    for place in range(contents.index(b"PK\x01\x02"), len(contents), 3):
        damaged = bytearray(contents)
        damaged[place] ^= 1 << place % 8
        path.write_bytes(damaged)
        try:
            saved = files.read(path)
        except ValueError:
            refused += 1
        else:
            np.testing.assert_equal(tuple(saved), tuple(whole))
    assert refused > 60


@pytest.mark.slow
def test_two_versions_imported_from_zip_files_are_not_the_same_code(path, tmp_path):
    script = (
        "import sys, numpy as np; sys.path.insert(0, sys.argv[1]); import bundletr as bt\n"
        "assert bt.__file__.startswith(sys.argv[1])\n"
        "f = lambda x: (abs(x - [1, 2, 3]).sum(), np.sign(x - [1, 2, 3]))\n"
        "print(bt.minimize(f, np.zeros(3), checkpoint=sys.argv[2]).nfev)"
    )
    root, calls = Path(bt.__file__).parents[1], []
    sources = [one for name in ("bundletr", "subproblems") for one in (root / name).rglob("*.py")]
    for comment in ("# one", "# one", "# another"):
        with zipfile.ZipFile(tmp_path / "code.zip", "w") as archive:
            for source in sources:
                archive.writestr(
                    source.relative_to(root).as_posix(), source.read_bytes() + comment.encode()
                )
        command = [sys.executable, "-c", script, tmp_path / "code.zip", path]
        calls.append(int(subprocess.run(command, capture_output=True, check=True).stdout))
    assert calls[0] == calls[1] < calls[2]  # only a warm start calls the oracle again
