"""The progress of `keras-dufp train`, in one file that is replaced atomically."""

import hashlib
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_dufp.downlink.parameters import PARAMETERS
from keras_dufp.files import atomic_path
from keras_dufp.files.errors import about
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp_cli.problem import Problem

_DECISIVE_FLAGS = ("batches", "batch_size", "learning_rate", "loss", "gamma", "holdout")
# The rest of the link is in the model's config.
_DECISIVE_ENTRIES = (*PARAMETERS, "error_covariance", "error_profile", "serving", "probes")
# For a model with each of these settings, the last format that changed what the command makes.
_CHANGED_IN = {"preconditioned": 2, "effort": 3, "priced": 4}
_LATEST_FORMAT = 4


def training_variables(model: BeamformingModel) -> list[keras.Variable]:
    return [*model.weights, *model.optimizer.variables, model.injection.seed_generator.state]


def format_of(path: str | None) -> int:
    """That of the run which goes on. It keeps the model that it began with."""
    try:
        with np.load(Path(path or "").expanduser(), allow_pickle=False) as saved:
            return int(saved["version"])
    except Exception:
        return _LATEST_FORMAT  # If there is a file, `restore` says what is wrong with it.


def _digested(config: Any) -> Any:
    """A config without what format 4 added to steps without prices, so that their runs go on."""
    if isinstance(config, dict):
        added = ["priced"] if config.get("priced") is False else []
        added += ["build_config"] if config.get("class_name") == "FPAuxUpdate" else []
        return {name: _digested(x) for name, x in config.items() if name not in added}
    return list(map(_digested, config)) if isinstance(config, list) else config


class Checkpoint:
    """It carries a digest of the run, so that another run's progress is never taken up."""

    def __init__(self, args: Namespace, model: BeamformingModel, problem: Problem) -> None:
        self._path = args.checkpoint
        self._variables = training_variables(model)
        config = model.get_config() | {"name": None}
        latest = max(_CHANGED_IN.get(name, 1) for name in config)
        self._version = min(latest, format_of(self._path))
        flags = [getattr(args, name) for name in _DECISIVE_FLAGS]
        flags += [] if args.objective in (None, "sum") else [args.objective]
        digest = hashlib.sha256(json.dumps([_digested(config), flags], sort_keys=True).encode())
        link = [problem.entries[name] for name in _DECISIVE_ENTRIES if name in problem.entries]
        for array in (problem.entries["channel"], *link, *model.get_weights()):
            digest.update(np.asarray(array).tobytes())
        self._run = digest.hexdigest()

    def restore(self) -> None:
        if not Path(self._path).expanduser().exists():
            return
        try:
            with np.load(Path(self._path).expanduser(), allow_pickle=False) as saved:
                fits = saved["version"] == self._version and saved["run"] == self._run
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
