"""The model that `keras-dufp train` starts from."""

from argparse import Namespace
from typing import Any

import keras
import numpy as np

import keras_dufp as dufp
from keras_dufp.arguments.keywords import merged
from keras_dufp.arguments.problems import Problem
from keras_dufp.downlink.parameters import (
    CARRIER,
    CELL,
    ERRORS,
    GOAL,
    full_shape,
    matrix_size,
)
from keras_dufp.downlink.structure import structure_of
from keras_dufp.migrations import Run
from keras_dufp.models.driver import layers_in
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp_cli.link import cell_of
from keras_dufp_cli.link_flags import flag

_UIDUFP_OPTIONS = {"layers": "num_layers", "pgd_steps": "num_steps"}


def check_flags(args: Namespace, source: keras.Model | None) -> None:
    for name in (*_UIDUFP_OPTIONS, "paper_steps"):
        if getattr(args, name) and args.method != "uidufp":
            raise ValueError(f"{flag(name)} needs --method uidufp")
    if args.effort is not None and (source is not None or args.method != "adaptive"):
        raise ValueError("--effort needs --method adaptive")
    if not isinstance(source, BeamformingModel | None):
        raise ValueError(
            f"{args.model} holds a stock Keras model, which takes no link and no loss from the "
            "command; stack its layers in `Unfolded`, or train it in Python"
        )
    is_adaptive = args.method == "adaptive" if source is None else kind_of(source) == "adaptive"
    if is_adaptive and args.objective not in (None, "sum"):
        raise ValueError(
            f"the adaptive model has nothing to train for --objective {args.objective}; give that "
            "flag to `solve`, or train --method uidufp"
        )


def kind_of(model: BeamformingModel) -> str:
    """Its entry in `RECIPES`."""
    layers = layers_in(model)
    if isinstance(model, dufp.DLUI):
        return "dlui"
    if any(isinstance(layer, dufp.AdaptiveUpdate) for layer in layers):
        return "adaptive"
    return "uidufp" if any(getattr(x, "preconditioned", False) for x in layers) else "paper-steps"


def make_model(
    args: Namespace, problem: Problem, source: BeamformingModel | None, nmse: Any, run: Run
) -> BeamformingModel:
    """A model whose own link parameters are those of the problem, as far as they can be."""
    link = merged(_own_link(problem), {"nmse": nmse if run.keeps_nmse else None})
    is_adaptive = args.method == "adaptive" if source is None else kind_of(source) == "adaptive"
    terms = [name for name in (*CARRIER, *GOAL) if name in link and name != "objective"]
    if is_adaptive and terms:
        raise ValueError(
            f"with {flag(terms[0])} the adaptive model uses no weights, and has nothing to train; "
            "give that flag to `solve`, or train --method uidufp"
        )
    if is_adaptive and cell_of(problem) and structure_of(link).is_textbook:
        # Covariances that come with each channel need the weights for real cells too.
        link["serving"] = True
    if (
        is_adaptive
        and source is not None
        and structure_of(source.start.link()).is_textbook != structure_of(link).is_textbook
    ):
        raise ValueError(
            f"the weights of {args.model} serve either the paper's cell or real cells, and these "
            "flags describe the other kind; leave out --model to start from the pretrained ones"
        )
    if _follows_objective(args, source, run):
        link = {"objective": "sum", "circuit_power": None} | link
    else:
        link.pop("objective", None)  # It is for the loss alone.
    draws = {"num_draws": args.draws, "seed": args.seed}
    options = link | draws | {"inject": not args.no_injection}
    if source is not None:
        model = _changed(source, link, draws, inject=options["inject"], trainable=True)
    elif args.method == "uidufp":
        sizes = {name: x for key, name in _UIDUFP_OPTIONS.items() if (x := getattr(args, key))}
        steps = {"preconditioned": not args.paper_steps} | run.steps
        model = dufp.UIDUFP(**sizes, **options, **steps)
    elif args.method == "dlui":
        for name in (*cell_of(problem), *terms):
            raise ValueError(f"--method dlui cannot honour {flag(name)}")
        model = dufp.DLUI(**options)
    else:
        model = dufp.AdaptiveBeamformer.pretrained(args.effort or "default", **options)
        model = run.adaptive(model)
    model.build((None, *matrix_size(problem)))
    if source is not None:
        _copy_weights(source, model)
    return model


def _follows_objective(args: Namespace, source: BeamformingModel | None, run: Run) -> bool:
    """Whether the model's own layers take the objective."""
    if source is None:
        return args.method == "uidufp" and run.steps.get("priced", True)
    has_prices = any(isinstance(x, dufp.FPAuxUpdate) and x.priced for x in layers_in(source))
    return has_prices or "objective" in source.start.link()


def _copy_weights(source: BeamformingModel, model: BeamformingModel) -> None:
    """A new goal may add the steps of the prices, or take them away."""
    both = [model.weights, source.weights]
    if len(model.weights) != len(source.weights):
        both = [[x for x in weights if x.name != "price_step"] for weights in both]
    for ours, theirs in zip(*both, strict=True):
        ours.assign(theirs)


def _changed(
    model: BeamformingModel, link: dict[str, Any], draws: dict[str, Any], **others: Any
) -> Any:
    """A new model like this one, with another link and other draws."""
    config = model.get_config() | others
    link = dict.fromkeys(ERRORS) | link if link else {}
    if "layers" not in config:
        return type(model).from_config(config | link | draws)
    for layer in config["layers"]:
        if layer["config"]["name"] == model.start.name:
            layer["config"] |= link
        elif layer["class_name"] == dufp.UncertaintyInjection.__name__:
            layer["config"] |= draws
    return type(model).from_config(config)


def _own_link(problem: Problem) -> dict[str, Any]:
    """What differs between channels comes with each batch, and the model keeps a typical value."""
    link = {name: problem[name] for name in ("power", *CELL) if name in problem}
    for name in problem.keys() & {"noise", "weights", "error_variance"}:
        link[name] = _per_user(np.broadcast_to(problem[name], full_shape(name, problem)))
    if problem.varies("serving"):
        link["serving"] = np.ones((problem["serving"].shape[-2], 1), bool)
    if problem.varies("probes"):
        link["probes"] = link["probes"].reshape(-1, *link["probes"].shape[-3:]).mean(0)
    if problem.varies("error_covariance"):
        diagonals = np.diagonal(link.pop("error_covariance"), axis1=-2, axis2=-1).real
        link["error_variance"] = float(np.median(diagonals.mean(-1)))
    elif "error_profile" in problem:
        link["error_variance"] = float(np.median(problem["error_profile"].mean(-1)))
    return link


def _per_user(values: np.ndarray) -> Any:
    """One value if it can be, so that the model also serves other numbers of users."""
    values = values.reshape(-1, values.shape[-1])
    if (values != values[0]).any() or (values == values.flat[0]).all():
        return float(np.median(values))
    return values[0].tolist()
