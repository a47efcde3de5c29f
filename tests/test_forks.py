"""A forked worker works, or is told why it cannot."""

import os
import shutil
import subprocess
import sys

import pytest

SCRIPT = """
import os, signal, keras_dufp as dufp

def in_child(call):
    if not (child := os.fork()):
        signal.alarm(120)
        try:
            print(call().shape, flush=True)
        except RuntimeError as error:
            print("spawn" if '"spawn"' in str(error) else error, flush=True)
        finally:
            os._exit(0)
    os.waitpid(child, 0)

H = dufp.channels.rayleigh(4, 2, 2, seed=0)
in_child(lambda: dufp.rates(H, H))
dufp.compile_ahead(2, 2, effort="fast", native=True)
in_child(lambda: dufp.beamform(H, effort="fast"))
model, layer = dufp.UIDUFP(1, 1), dufp.RZFStart()
for call in (
    lambda: dufp.rates(H, H),
    lambda: dufp.beamform(H),
    lambda: dufp.baselines.rzf(H),
    lambda: model(H),
    lambda: model.fit(H),
    lambda: layer(H),
    lambda: dufp.Beamform(),
    lambda: dufp.RateLoss()(H, H),
    lambda: dufp.QuantileWSRLoss()(None, H.real),
    lambda: dufp.predict_channel(H[:, None]),
    lambda: dufp.robust_precoding_matrix(H, 1.0),
    lambda: dufp.compile_ahead(3, 2, native=True),
    lambda: dufp.export_model(model, "m.c", antennas=2, users=2),
):
    in_child(call)
"""


@pytest.mark.slow
@pytest.mark.skipif(not (hasattr(os, "fork") and shutil.which("cc")), reason="needs fork and cc")
def test_only_an_early_fork_and_native_code_run(tmp_path):
    command = [sys.executable, "-c", SCRIPT]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout.splitlines() == ["(4, 2)", "(4, 2, 2)", *["spawn"] * 13], done.stderr
