"""Turns what earlier releases stored into what today's code reads. Nothing else knows of formats.

Keras loads a model layer by layer, so each class calls the function for its own config or weights.
Format 1 is the first; 2 added preconditioned steps and efforts; 3 carriers and `score_on`; 4
prices; and 5 relative errors, and a default for `max_rate`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from keras_dufp.arguments.keywords import merged
from keras_dufp.downlink.parameters import CELL
from keras_dufp.downlink.structure import structure_of
from keras_dufp.solvers.shipped import shipped_kernels

FORMAT = 5

Config = dict[str, Any]

# An infinite `max_rate` once gave a stack prices, as this one does. Both are the same in a link.
_HUGE_RATE = 1e30


def link_config(config: Config) -> Config:
    """Of `RateLoss`, or of a model that makes its own start layer. Since format 5 it has `nmse`."""
    return config if "nmse" in config else _uncapped(config)


def start_config(config: Config) -> Config:
    """Of a start layer, which a call may give a carrier. `Beamform` left its defaults unsaid."""
    if "nmse" in config:
        return config
    has_error = config.keys() & {"error_variance", "error_covariance"}
    unsaid = {"max_rate": math.inf} | ({} if has_error else {"error_variance": 0.05})
    return unsaid | _uncapped(config)


def steps_config(config: Config) -> Config:
    """Of `FPAuxUpdate` or `UIDUFP`. Before format 4, the steps ascended the plain sum rate."""
    return {"priced": False} | config


def stack_config(config: Config) -> Config:
    """Of `Unfolded`. Before format 3, it was always scored on its input."""
    return {"score_on": "input"} | config


def aux_update_weights(layer: Any, store: Any) -> dict[str, Any]:
    """Weights without a `price_step` were trained without prices, and so they are used."""
    stored = _as_dict(store)
    if layer.price_step is not None and len(stored) == len(layer.weights) - 1:
        stored[str(len(stored))], layer.priced = layer.price_step.numpy(), False
    return stored


def adaptive_update_weights(store: Any) -> dict[str, Any]:
    """Format 4 stored a flag among them, which now follows from the effort."""
    return {name: x for name, x in _as_dict(store).items() if name != "guarded"}


class Run(NamedTuple):
    """A run of `keras-dufp train` keeps the link and the model of its checkpoint's format."""

    version: int

    def link(self, flags: Any, own: Config, given: Config) -> Config:
        """From the keywords of any `--model`, and those that flags have set."""
        if self.version >= 5:
            return merged(own, given)
        link = merged(own, _uncapped(given) if "max_rate" in given else given)
        link = link if "max_rate" in link else _uncapped(link)
        is_alone = (link.keys() - {"objective"}) & {"power", *CELL} == {"antenna_power"}
        # The default total limit held beside `--antenna-power`, but not beside its form in dBm.
        keeps_total = is_alone and flags.method == "uidufp" and flags.antenna_power is not None
        return link | ({"power": 10.0} if keeps_total else {})

    @property
    def keeps_nmse(self) -> bool:
        """Otherwise the model keeps the median of the variances that it gives."""
        return self.version >= 5

    @property
    def steps(self) -> dict[str, bool]:
        """Arguments of `UIDUFP`."""
        since = {"preconditioned": 2, "priced": 4}
        return {name: False for name, version in since.items() if self.version < version}

    def adaptive(self, pretrained: Any) -> Any:
        """Before format 3 it skipped no layers, and a fast one for real cells had other layers."""
        if self.version >= 3:
            return pretrained
        changes = {"skips_layers": False} | ({"effort": None} if self.version == 1 else {})
        model = type(pretrained).from_config(pretrained.get_config() | changes)
        is_textbook = structure_of(model.start.link()).is_textbook
        kernels = shipped_kernels(is_textbook, pretrained.refinement.effort == "fast", (0, 3))
        for kernel in model.refinement.kernels:
            kernel.assign(kernels[kernel.name])
        return model

    def digested(self, config: Any) -> Any:
        """A model's config as this format had it, for the checkpoint's digest."""
        if self.version >= 5 or not isinstance(config, dict | list):
            return config
        if isinstance(config, list):
            return list(map(self.digested, config))
        added = ["nmse", *["priced"] * (config.get("priced") is False)]
        added += ["build_config"] if config.get("class_name") == "FPAuxUpdate" else []
        # `Beamform` kept the objective that the command gives to a stack with prices.
        if any(x["config"].get("priced") for x in config.get("layers", ())):
            for layer in (x for x in config["layers"] if x["class_name"] == "Beamform"):
                layer["config"].setdefault("objective", "sum")
        if np.isinf(cap := config.get("max_rate", 0)).all():
            added.append("max_rate")
        elif np.equal(cap, _HUGE_RATE).all():
            config = config | {"max_rate": np.full_like(cap, math.inf).tolist()}
        return {name: self.digested(x) for name, x in config.items() if name not in added}


def _uncapped(link: Config) -> Config:
    """Before format 5, a carrier had no default cap."""
    if (cap := link.get("max_rate")) is None:
        return link | ({"max_rate": math.inf} if link.get("bands_per_precoder") else {})
    finite = np.minimum(cap, _HUGE_RATE).tolist()
    return link | {"max_rate": finite} if np.isinf(cap).all() else link


def _as_dict(store: Any) -> dict[str, Any]:
    return {name: store[name] for name in store.keys()}  # noqa: SIM118
