import os
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import edft_jax as edft
from edft_jax.files.result_file import replacing

VERSION_1 = Path(__file__).parents[1] / "reference" / "result_v1.npz"


def rewritten(path, **changes):
    with np.load(VERSION_1) as archive:
        arrays = dict(archive) | changes
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


def test_a_version_1_file_opens_whole_and_restarts():
    saved = edft.load(VERSION_1)
    assert saved.converged
    assert len(saved.history.residual) == saved.steps + 1
    again = edft.minimize(edft.grid_model([(2, [0.4])], 1.5, 4, 20, 3.0), start=saved)
    assert again.evaluations <= 3
    for name in ("free_energy", "energy", "entropy", "occupations", "levels", "fermi_level"):
        np.testing.assert_allclose(getattr(saved, name), getattr(again, name), atol=1e-6)


def test_a_round_trip_keeps_every_bit_and_the_exact_name(tmp_path):
    result = edft.minimize(edft.paper_model("Z2", 2.0))
    result.save(tmp_path / "état 1")
    assert [path.name for path in tmp_path.iterdir()] == ["état 1"]
    loaded = edft.load(tmp_path / "état 1")
    assert loaded.status is edft.Status.CONVERGED
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), loaded, result)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    path = rewritten(tmp_path / "state.npz")
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", disk_full)
    with pytest.raises(OSError, match="no space"):
        edft.load(VERSION_1).save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with replacing(path, "wb") as file:
            file.write(b"density")
        assert reader.read() == b"density"


def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    data, path, good = VERSION_1.read_bytes(), tmp_path / "state.npz", edft.load(VERSION_1)
    for length in range(0, len(data), 53):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="truncated"):
            edft.load(path)
    for at in range(0, len(data), 7):
        path.write_bytes(data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :])
        try:
            jax.tree.map(np.testing.assert_array_equal, edft.load(path), good)
        except ValueError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": None}, "not an edft_jax result"),
        ({"version": 2}, "version 2.*upgrade"),
        ({"version": "one"}, "format version"),
        ({"levels": None}, "levels is missing"),
        ({"levels": np.zeros(3)}, "do not match"),
        ({"status": 99}, "status"),
        ({"orbitals": np.array([print])}, "pickle"),
    ],
)
def test_a_wrong_archive_is_named(changes, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        edft.load(rewritten(tmp_path / "state.npz", **changes))


def test_a_pickle_is_not_opened(tmp_path):
    (tmp_path / "state.npz").write_bytes(pickle.dumps({"free_energy": 1.0}))
    with pytest.raises(ValueError, match="not an edft_jax result"):
        edft.load(tmp_path / "state.npz")
