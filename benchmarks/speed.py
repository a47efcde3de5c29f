"""Measure speed and memory beside the peers. Run it on a quiet Linux machine."""

import argparse
import os
import platform

import keras
import numpy as np
import tensorflow as tf

from benchmarks import batches, latency, scaling

PARTS = {
    "training": batches.training,
    "scoring": batches.scoring,
    "uidufp": batches.uidufp,
    "carrier": batches.carrier,
    "single": latency.single_channel,
    "loop": latency.changing_users,
    "kept": latency.kept_programs,
    "scaling": scaling.growth,
    "memory": scaling.memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append", help="may repeat")
    names = parser.parse_args().only or PARTS
    versions = f"TensorFlow {tf.__version__}, Keras {keras.__version__}, NumPy {np.__version__}"
    print(f"{platform.machine()}, {len(os.sched_getaffinity(0))} cores, {versions}")
    for name in names:
        PARTS[name]()


if __name__ == "__main__":
    main()
