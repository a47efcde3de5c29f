"""The progress of `keras-dufp train`, in one file that is replaced atomically."""

import hashlib
import json
from argparse import Namespace
from pathlib import Path

import keras
import numpy as np

from keras_dufp import migrations
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.parameters import PARAMETERS, full_shape
from keras_dufp.files import atomic_path
from keras_dufp.files.errors import about
from keras_dufp.models.training.base import BeamformingModel

_DECISIVE_FLAGS = ("batches", "batch_size", "learning_rate", "loss", "gamma", "holdout")
# The rest of the link is in the model's config.
_DECISIVE_ENTRIES = (
    "channel",
    *PARAMETERS,
    "error_covariance",
    "error_profile",
    "serving",
    "probes",
)


def training_variables(model: BeamformingModel) -> list[keras.Variable]:
    return [*model.weights, *model.optimizer.variables, model.injection.seed_generator.state]


def format_of(path: str | None) -> int:
    """That of the run which goes on. It keeps the model that it began with."""
    try:
        with np.load(Path(path or "").expanduser(), allow_pickle=False) as saved:
            return int(saved["version"])
    except Exception:
        return migrations.FORMAT  # If there is a file, `restore` says what is wrong with it.


class Checkpoint:
    """It carries a digest of the run, so that another run's progress is never taken up."""

    def __init__(self, args: Namespace, model: BeamformingModel, problem: Problem) -> None:
        self._path = args.checkpoint
        self._variables = training_variables(model)
        self._version = format_of(self._path)
        config = migrations.Run(self._version).digested(model.get_config() | {"name": None})
        flags = [getattr(args, name) for name in _DECISIVE_FLAGS]
        flags += [] if args.objective in (None, "sum") else [args.objective]
        digest = hashlib.sha256(json.dumps([config, flags], sort_keys=True).encode())
        for name in filter(problem.__contains__, _DECISIVE_ENTRIES):
            shape = full_shape(name, problem) if name in PARAMETERS[1:] else problem[name].shape
            digest.update(np.broadcast_to(problem[name], shape).tobytes())
        for weight in model.get_weights():
            digest.update(weight.tobytes())
        self._run = digest.hexdigest()

    def restore(self) -> None:
        if not Path(self._path).expanduser().exists():
            return
        try:
            with np.load(Path(self._path).expanduser(), allow_pickle=False) as saved:
                fits = saved["run"] == self._run
                values = [saved[f"arr_{i}"] for i in range(len(self._variables))] if fits else []
        except Exception as error:
            cause = "it is damaged or no checkpoint; remove it or choose another path"
            raise ValueError(about(self._path, cause)) from error
        if not fits:
            cause = "it is of a run with other data or settings; remove it or choose another path"
            raise ValueError(about(self._path, cause))
        for variable, value in zip(self._variables, values, strict=True):
            variable.assign(value)

    def save(self) -> None:
        values = [variable.numpy() for variable in self._variables]
        with atomic_path(self._path, overwrite=True) as partial, partial.open("wb") as file:
            np.savez(file, *values, version=self._version, run=self._run)
