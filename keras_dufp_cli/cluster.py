"""Where `keras-dufp train` runs."""

import json
import os

import tensorflow as tf


def make_strategy(mirrored: bool) -> tuple[tf.distribute.Strategy, bool]:
    """The strategy, and whether this process is the one that writes files."""
    if not os.environ.get("TF_CONFIG"):
        return tf.distribute.MirroredStrategy() if mirrored else tf.distribute.get_strategy(), True
    try:
        config = json.loads(os.environ["TF_CONFIG"])
        cluster, role, index = (
            config["cluster"],
            config["task"]["type"],
            int(config["task"]["index"]),
        )
        if not set(cluster) <= {"chief", "worker"} or not 0 <= index < len(cluster[role]):
            raise KeyError(role)
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(
            'TF_CONFIG must be like {"cluster": {"worker": ["host:port", ...]}, "task": {"type": '
            f'"worker", "index": 0}}}}; received {os.environ["TF_CONFIG"]}'
        ) from error
    is_chief = index == 0 and role == ("chief" if "chief" in cluster else "worker")
    print(f"Joining {sum(map(len, cluster.values()))} workers as {role} {index}", flush=True)
    return tf.distribute.MultiWorkerMirroredStrategy(), is_chief
