import json
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

import reference
from keras_dufp_cli.main import main
from programs import ENVIRONMENT, ROOT, run_python

BATCHES = 600
TRAIN = (
    "train h.npy --layout paper --method uidufp --layers 1 --pgd-steps 2 --no-injection --draws 20 "
    f"--batches {BATCHES} --batch-size 8 --learning-rate 1e-3 --checkpoint-every 20"
).split()


@pytest.mark.slow
def test_mirrored_replicas_train_like_one_device_and_draw_their_own_errors():
    result = json.loads(run_python(ROOT / "tests/run_mirrored.py").stdout)
    assert_allclose(result["mirrored"], result["alone"], rtol=1e-4)
    assert result["distinct_draws"] == 4


def free_addresses(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]


@contextmanager
def workers(folders):
    """One worker in each folder, as on machines that share no disk."""
    cluster = {"worker": free_addresses(len(folders))}
    command = [
        sys.executable,
        "-m",
        "keras_dufp_cli",
        *TRAIN,
        "--out",
        "m.keras",
        "--checkpoint",
        "c.npz",
    ]
    with ExitStack() as stack:
        processes = []
        for index, folder in enumerate(folders):
            config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            process = subprocess.Popen(
                command, cwd=folder, env=ENVIRONMENT | {"TF_CONFIG": config}, **pipes
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield processes


@pytest.mark.slow
def test_two_workers_share_each_batch_and_resume_after_a_kill(tmp_path, monkeypatch):
    folders = [tmp_path / name for name in ("chief", "second", "alone")]
    for folder in folders:
        folder.mkdir()
        np.save(folder / "h.npy", reference.channels(100, 2, 2))
    chief, second, alone = folders

    with workers([chief, second]) as processes:
        deadline = time.monotonic() + 400
        while not (chief / "c.npz").exists():
            for process in processes:
                assert process.poll() is None, process.stdout.read()
            assert time.monotonic() < deadline
            time.sleep(0.005)
    assert not (chief / "m.keras").exists()

    with workers([chief, second]) as processes:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
        assert [process.returncode for process in processes] == [0, 0], outputs
    for pattern in (r"Resuming after batch (\d+)", r"weights (\w{12})"):
        first, other = (re.search(pattern, output)[1] for output in outputs)
        assert first == other
    assert 0 < int(re.search(r"after batch (\d+)", outputs[0])[1]) < BATCHES
    assert [path.name for path in second.iterdir()] == ["h.npy"]

    # Only if the workers took different halves of every batch is the result that of one process.
    monkeypatch.chdir(alone)
    assert main([*TRAIN, "--out", "m.keras"]) == 0
    together, single = (keras.saving.load_model(f / "m.keras").step_sizes for f in (chief, alone))
    assert abs(single - 1).max() > 0.05
    assert_allclose(together, single, atol=1e-4)
