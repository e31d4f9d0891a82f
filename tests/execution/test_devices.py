"""Virtual devices, and two real processes that talk on loopback only."""

import functools
import ipaddress
import json
import shutil
import signal
import socket
import subprocess

import jax
import jobs
import numpy as np
import pytest

import tgedmd_jax as tg
from tgedmd_jax._cli.main import main
from tgedmd_jax._execution import pool as pooling

pytestmark = pytest.mark.usefixtures("quick_compilation")
_ISOLATED = 'ip link set lo up && hostname localhost && exec "$@"'

alone = functools.cache(jobs.run)


def assert_same(model, reference):
    assert (model.ranks, model.n_samples) == (reference.ranks, 1003)
    np.testing.assert_allclose(model.eigenvalues, reference.eigenvalues, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("count", [1, 3, 4])
@pytest.mark.parametrize("kind", jobs.KINDS)
def test_any_number_of_devices_gives_the_same(kind, count):
    mesh = jax.make_mesh((count,), ("samples",), devices=jax.devices()[:count])
    assert_same(jobs.run(kind, mesh=mesh), alone(kind))


@pytest.fixture(scope="module")
def pair():
    """Runs two processes, in a network namespace with only `lo` where one can be had."""
    prefix = ("unshare", "--map-root-user", "--net", "--uts", "sh", "-c", _ISOLATED, "sh")
    if not shutil.which("unshare") or subprocess.run([*prefix, "true"], check=False).returncode:
        # The CPU collectives listen on the address of the host's name.
        with open("/etc/hosts") as file:
            rows = (line.partition("#")[0].split() for line in file)
            own = [row[0] for row in rows if socket.gethostname() in row[1:]]
        if not own or not all(ipaddress.ip_address(address).is_loopback for address in own):
            pytest.skip("needs a network namespace, or a host name that means loopback")
        prefix = ()

    def run(arguments, kill=""):
        with socket.create_server(("127.0.0.1", 0)) as server:
            port = server.getsockname()[1]
        lists = [[str(word) for word in arguments(port, k)] for k in range(2)]
        done = jobs.start("pair", json.dumps(lists), kill=kill, prefix=prefix)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1]), done

    return run


def test_two_processes_give_the_same(pair, tmp_path):
    codes, done = pair(lambda port, k: ["hosts", port, k, tmp_path])
    assert codes == [0, 0], done.stderr
    for kind in jobs.KINDS:
        first, second = (tg.load(tmp_path / f"{kind}-{k}.npz") for k in range(2))
        assert_same(first, alone(kind))
        np.testing.assert_array_equal(first.eigenvalues, second.eigenvalues)
    assert done.stderr.count("The processes differ in `basis`") == 2


def test_two_processes_estimate_the_weights_and_the_noise_of_one(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jobs.write_files()
    codes, done = pair(lambda port, k: ["files", port, k, tmp_path])
    assert codes == [0, 0], done.stderr
    for text in jobs.FAULTS:
        assert done.stderr.count(text) == 2, done.stderr
    for name in jobs.READINGS:
        for key, expected in jobs.read_and_fit(name).items():
            for k in range(2):
                found = np.load(f"{name}-{k}.npz")[key]
                np.testing.assert_allclose(found, expected, 1e-9, 1e-11, err_msg=f"{name} {key}")

    assert main([*jobs.COMMAND.split(), "one"]) == 0
    one, two = (json.loads((tmp_path / run / "summary.json").read_text()) for run in ("one", "two"))
    assert (one["files"], one["warnings"]) == (two["files"], two["warnings"])
    np.testing.assert_allclose(two["eigenvalues"], one["eigenvalues"], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(two["intervals"]["upper"], one["intervals"]["upper"], rtol=1e-7)


def test_the_command_on_two_processes_survives_the_death_of_one(pair, tmp_path):
    files = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, x, log_weights in zip(files, *jobs.data(), strict=True):
        np.savetxt(path, np.c_[x[:, 0], log_weights], delimiter=",", header="x,w")
    common = ["--sigma", "1", "--log-weights", "w", "--states", "2", "--out"]
    assert main(["fit", *map(str, files), *common, str(tmp_path / "one")]) == 0

    def arguments(port, k):
        place = ["--coordinator", f"127.0.0.1:{port}", "--processes", 2, "--process-id", k]
        return ["command", "fit", *files, *common, tmp_path / "two", *place]

    codes, done = pair(arguments, kill="SIGTERM:1:stat:record-generator:1")
    assert codes == [1, -signal.SIGTERM], done.stderr
    assert "Another process may have died" in done.stderr and "Traceback" not in done.stderr
    codes, done = pair(arguments)
    assert codes == [0, 0], done.stderr
    assert done.stdout.count("Resuming") == 1

    one, two = (json.loads((tmp_path / run / "summary.json").read_text()) for run in ("one", "two"))
    assert (one["devices"]["count"], two["devices"]["processes"]) == (4, 2)
    assert (one["ranks"], one["files"]) == (two["ranks"], two["files"])
    np.testing.assert_allclose(two["eigenvalues"], one["eigenvalues"], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(two["intervals"]["upper"], one["intervals"]["upper"], rtol=1e-7)
    for name in ("eigenfunctions.npy", "states.npy"):
        first, second = (np.load(tmp_path / run / name) for run in ("one", "two"))
        np.testing.assert_allclose(second, first, atol=1e-6)


def test_the_pool_for_analyses_is_bounded(monkeypatch):
    """One process stands for a whole job here."""
    monkeypatch.setattr(pooling, "_POOLED_ROWS", 300)
    x, log_weights = jobs.data()
    samples, devices = (
        tg.Samples(x, sigma=1.0, log_weights=log_weights),
        pooling.Devices(None, True),
    )
    spread, leading = (
        pooling.pool_samples(samples, devices, consecutive=flag) for flag in (False, True)
    )
    assert spread.lengths == (100, 151)
    np.testing.assert_array_equal(spread.x, samples.x[::4])
    np.testing.assert_allclose(spread.weights, samples[::4].weights)
    np.testing.assert_array_equal(leading.x, x[0][:251])
