"""`keras-dufp train`."""

import functools
import hashlib
import itertools
import math
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import keras_dufp as dufp
from keras_dufp import migrations
from keras_dufp.arguments.problems import Problem
from keras_dufp.files import atomic_path
from keras_dufp.models.training import workers
from keras_dufp.models.training.base import BeamformingModel
from keras_dufp.models.training.data import per_sample_inputs
from keras_dufp_cli import trainee
from keras_dufp_cli.checkpoint import Checkpoint, format_of, training_variables
from keras_dufp_cli.cluster import make_strategy
from keras_dufp_cli.console import progress_bar
from keras_dufp_cli.inputs import check_outputs, read_inputs
from keras_dufp_cli.link import errors_in_flags, unit_of
from keras_dufp_cli.model_files import load_model
from keras_dufp_cli.pools import Groups, write_members
from keras_dufp_cli.recipes import RECIPES
from keras_dufp_cli.verdict import report, score_model


def run(args: Namespace) -> None:
    # A cluster must be joined before TensorFlow runs anything.
    strategy, is_chief = make_strategy(args.mirrored)
    if is_chief:
        _check_outputs(args)
    source = load_model(args.model) if args.model else None
    trainee.check_flags(args, source)
    # Only the chief has the checkpoint, which says what kind of run goes on.
    version = format_of(args.checkpoint if is_chief else None)
    if workers.spans_workers(strategy):
        version = int(workers.copy_from_chief(strategy, [version])[0])
    past = migrations.Run(version)
    problem, _, groups, _, nmse = read_inputs(args, source, functools.partial(past.link, args))
    kept = problem.count - _held_out(problem, groups, args.holdout)
    scored = problem.take(np.arange(kept, problem.count)) if kept < problem.count else problem
    if args.batch_size % strategy.num_replicas_in_sync:
        raise ValueError(
            f"--batch-size must be a multiple of the {strategy.num_replicas_in_sync} replicas; "
            f"received {args.batch_size}"
        )

    # Only the copy is distributed, so that one worker can score and save without the others.
    with errors_in_flags():
        model = trainee.make_model(args, problem, source, nmse, past)
    with strategy.scope():
        copy = _compiled_copy(model, args)
    checkpoint = Checkpoint(args, copy, problem) if args.checkpoint and is_chief else None
    if checkpoint:
        checkpoint.restore()
    if workers.spans_workers(strategy):
        variables = training_variables(copy)
        for variable, value in zip(
            variables, workers.copy_from_chief(strategy, variables), strict=True
        ):
            variable.assign(value)
    _fit(copy, problem, kept, args, checkpoint)

    digest = hashlib.sha256(b"".join(weight.tobytes() for weight in copy.get_weights())).hexdigest()
    print(f"Trained on {kept} {unit_of(problem)}s; weights {digest[:12]}", flush=True)
    if not is_chief:
        return
    before = score_model(model, scored, args)
    model.set_weights(copy.get_weights())
    with atomic_path(args.out, overwrite=args.overwrite) as partial:
        model.save(partial)
    report(model, before, scored, "held-out" if kept < problem.count else "training", args)
    print(f"Wrote {args.out}")
    write_members(args, groups)


def _check_outputs(args: Namespace) -> None:
    check_outputs(args, out=[".keras"], checkpoint=[".npz"])
    if not args.out.endswith(".keras"):
        raise ValueError(f"--out must end in .keras, in lower case; received {args.out}")


def _held_out(problem: Problem, groups: Groups | None, share: float) -> int:
    """How many of the last channels are kept for scoring."""
    if groups is None:
        return min(round(share * problem.count), problem.count - 1)
    return problem.count // len(groups.members) * groups.held_out


def _compiled_copy(model: BeamformingModel, args: Namespace) -> BeamformingModel:
    copy = type(model).from_config(model.get_config())
    copy.set_weights(model.get_weights())
    recipe = RECIPES[trainee.kind_of(model)]
    rate = args.learning_rate or recipe.learning_rate
    schedule = keras.optimizers.schedules.CosineDecay(rate, args.batches, alpha=0.05)
    optimizer = keras.optimizers.Adam(schedule, global_clipnorm=recipe.global_clipnorm)
    loss = dufp.QuantileWSRLoss(args.gamma, args.loss, objective=args.objective)
    copy.compile(optimizer, loss)
    copy.optimizer.build(copy.trainable_weights)
    return copy


def _fit(
    model: BeamformingModel,
    problem: Problem,
    count: int,
    args: Namespace,
    checkpoint: Checkpoint | None,
) -> None:
    done = int(model.optimizer.iterations.numpy())
    if done:
        print(f"Resuming after batch {done}", flush=True)
    if done == args.batches:
        return
    with progress_bar(args.batches, "train", "batch", initial=done) as bar:

        def after_batch(batch: int, logs: dict[str, Any]) -> None:
            if not math.isfinite(logs["loss"]):
                raise ValueError("training diverged; try a lower --learning-rate")
            if checkpoint and (done + batch + 1) % args.checkpoint_every == 0:
                checkpoint.save()
            bar.set_postfix(loss=f"{logs['loss']:.3f}", refresh=False)
            bar.update()

        model.fit(
            _batches(problem, count, args, done),
            steps_per_epoch=args.batches - done,
            shuffle=False,
            verbose=0,
            callbacks=[keras.callbacks.LambdaCallback(on_train_batch_end=after_batch)],
        )


def _batches(problem: Problem, count: int, args: Namespace, first: int) -> tf.data.Dataset:
    """From the first `count` channels. Batch b depends only on the seed and b, so a run resumes."""

    def batch(number: int) -> dict[str, np.ndarray]:
        rng = np.random.default_rng([args.seed, number])
        rows = rng.choice(count, args.batch_size, replace=count < args.batch_size)
        block = problem.take(rows)
        # The model holds the rest of the link, but for what differs between the channels.
        return per_sample_inputs({"channel": block["channel"]} | block.link, ())

    def stream() -> Iterator[dict[str, np.ndarray]]:
        yield from map(batch, itertools.count(first))

    specs = {name: tf.TensorSpec(x.shape, x.dtype) for name, x in batch(0).items()}
    return tf.data.Dataset.from_generator(stream, output_signature=specs)
