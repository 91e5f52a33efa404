"""Our own readers, on seeded damage and within limits on time and memory: a result, or an error that names the file."""

import json
import random
import tracemalloc
import warnings

import h5py
import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from torchsfp.imaging import Restorer
from torchsfp.io import read_kernel, read_mask
from torchsfp.io.scans import holds_k_space, open_scan

fuzz = settings(
    max_examples=200, deadline=2000, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
PIECES = [*'012,,;\t \n\n\r"#a\0', "0.5", "-3", "1e308", "nan", "#N/A"]
K_SPACE = np.full((2, 2, 8, 8), 1 + 1j, np.complex64)
MOST_BYTES = 10**8


def read_or_named(reader, path):
    """The reader's result, or `None` if it raised a `ValueError` that names the file."""
    message = None
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", UserWarning)
        try:
            return reader(path)
        except ValueError as error:
            message = str(error)
    assert str(path) in message
    return None


def read_scan(path):
    holds_k_space(path)
    with open_scan(path) as scan:
        return scan[0]


def damaged(content, rng):
    """Up to three changes, most of them in the header: any byte, a digit, a long number, or an early end."""
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        digits = [i for i, byte in enumerate(content[:2000]) if byte in b"0123456789"] or [0]
        place = rng.choice([rng.choice(digits), rng.randrange(len(content) + 1)])
        end = len(content) if rng.random() < 0.05 else place + 1
        content[place:end] = rng.choice([rng.randbytes(1), b"%d" % rng.randrange(10), b"999999999"])
    return bytes(content)


SAMPLES = {
    "scan.npy": (lambda path: np.save(path, K_SPACE), read_scan),
    "scan.npz": (lambda path: np.savez(path, kspace=K_SPACE), read_scan),
    "model": (lambda path: Restorer.untrained(method="dang", iterations=1, widths=(2,)).save(path), Restorer.load),
    "kernel.csv": (lambda path: path.write_text("title\n,0,1\n0,0.5,1.5\n1,2.0,4.0 # note\n"), read_kernel),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_bytes_give_a_result_or_a_clear_error(tmp_path, name):
    (write, reader), path, rng = SAMPLES[name], tmp_path / name, random.Random(0)
    write(path)
    sound, refused = path.read_bytes(), 0
    assert read_or_named(reader, path) is not None
    tracemalloc.start()
    try:
        for _ in range(200):
            path.write_bytes(damaged(sound, rng))
            refused += read_or_named(reader, path) is None
        assert tracemalloc.get_traced_memory()[1] < MOST_BYTES
    finally:
        tracemalloc.stop()
    assert refused > 20


ODD = [np.zeros(()), np.zeros(0), np.ones(8), np.ones((8, 8)), np.zeros((2, 0, 3)), b"text", [b"a"] * 8, K_SPACE, {}]


@pytest.mark.parametrize("name", ["kspace", "mask", "ismrmrd_header", "reconstruction_rss"])
def test_odd_data_sets_in_hdf5_give_a_result_or_a_clear_error(tmp_path, name):
    """Its bytes are h5py's to read, so only the content varies."""
    found = []
    for value in [*ODD, h5py.Empty("f"), np.zeros(8, [("a", "f"), ("b", "i")]), "a petabyte"]:
        with h5py.File(tmp_path / "scan.h5", "w") as file:
            if name != "kspace":
                file["kspace"] = K_SPACE
            if isinstance(value, dict):
                file.create_group(name)
            elif isinstance(value, str):
                file.create_dataset(name, (10**5,) * 3, "c8", chunks=(1, 8, 8))
            else:
                file[name] = value
        found.append(read_or_named(read_scan, tmp_path / "scan.h5"))
    assert {tuple(scan.shape) for scan in found if scan is not None} == {(1, 2, 8, 8)}


@fuzz
@given(
    content=st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=30).map(lambda s: "".join(s).encode())
)
def test_any_text_gives_a_result_or_a_clear_error(tmp_path, content):
    (path := tmp_path / "fuzzed.txt").write_bytes(content)
    for reader in (read_kernel, read_mask):
        if (found := read_or_named(reader, path)) is not None:
            assert (found.ndim, bool(found.isfinite().all())) == (2, True)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["CQ", "Decay", "step", "x", ""]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["class", "name", "foreign"]), inner),
    max_leaves=4,
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    Restorer.untrained(method="dang", iterations=1, widths=(2,)).save(
        path := tmp_path_factory.mktemp("model") / "model"
    )
    with safe_open(path, "pt") as file:
        return file.metadata(), {key: t.clone() for key, t in load_file(path).items()}


@fuzz
@given(data=st.data(), value=JSON)
def test_any_header_gives_a_model_or_a_clear_error(saved, tmp_path, data, value):
    header, tensors = saved
    node = root = {"config": json.loads(header["config"])}
    while isinstance(node[key := data.draw(st.sampled_from(sorted(node)))], dict) and data.draw(st.integers(0, 4)):
        node = node[key]
    node[key] = value
    save_file(tensors, tmp_path / "fuzzed", header | {"config": json.dumps(root["config"])})
    if (found := read_or_named(Restorer.load, tmp_path / "fuzzed")) is not None:
        assert found(torch.rand(1, 1, 4, 4), noise=0.1).shape == (1, 1, 4, 4)


@pytest.mark.parametrize(
    "config",
    [{"iterations": 10**12}, {"iterations": 3, "method": {"name": "x", "class": "CQ", "step": {"max_trials": 10**12}}}],
)
def test_a_model_file_cannot_ask_for_endless_work(saved, tmp_path, config):
    save_file({}, tmp_path / "endless", saved[0] | {"config": json.dumps(config)})
    with pytest.raises(ValueError, match=r"endless: \w+ is 1000000000000, .* at most 1,000,000"):
        Restorer.load(tmp_path / "endless")


def test_no_model_is_saved_that_would_not_load(tmp_path):
    with pytest.raises(ValueError, match="at most 1,000,000"):
        Restorer(iterations=10**6 + 1).save(tmp_path / "model")
    Restorer(iterations=10**6).save(tmp_path / "model")
    assert Restorer.load(tmp_path / "model").iterations == 10**6


@pytest.mark.parametrize(("reader", "most"), [(read_kernel, 10), (read_mask, 100)])
def test_a_huge_table_is_refused_unread(tmp_path, reader, most):
    with (tmp_path / "huge.txt").open("wb") as file:
        file.truncate(216 * 10**6)
    with pytest.raises(ValueError, match=f"216 MB, but as text it may have at most {most} MB"):
        reader(tmp_path / "huge.txt")
