import gc
import os

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
# The problems here are tiny, so LLVM's optimiser would take longer than it saves, and XLA's older
# code generators compile in half the time. solvers/test_optimised.py has the users' settings.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 "
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",
)

import keras
import pytest
import tensorflow as tf
from hypothesis import settings

# Traced graphs are millions of long-lived objects, which frequent collections would visit.
gc.set_threshold(20_000)
# It costs a twentieth of each eager operation, and only shortens tracebacks.
tf.debugging.disable_traceback_filtering()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def mixed_precision():
    keras.mixed_precision.set_global_policy("mixed_float16")
    yield
    keras.mixed_precision.set_global_policy("float32")


@pytest.fixture
def in_process(monkeypatch):
    """Converts and checks exports here, since each new process would import TensorFlow again."""
    from keras_dufp.export import isolation

    def run(job, *paths):
        try:
            job(*map(str, paths))
        except Exception as error:
            raise isolation.JobError(str(error)) from error

    monkeypatch.setattr(isolation, "run", run)
