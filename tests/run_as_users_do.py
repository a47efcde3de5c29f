"""Solves some kinds of problem with XLA's optimiser on, in a thread that outlives the main one."""

import sys
import threading

import numpy as np

import keras_dufp as dufp
from solver_problems import KINDS, batch_of

CASES = {
    "paper": {},
    "all keywords of a cell": {},
    "all keywords of a carrier": {"objective": "proportional_fair"},
}
# So many that the paper's cell takes several chunks, which run side by side.
COPIES = {"paper": 100}


def solve_all(path):
    threading.main_thread().join()
    results = {}
    for kind, goal in CASES.items():
        batch = batch_of(KINDS[kind])
        copies = np.stack([batch.channel.astype("complex64")] * COPIES.get(kind, 1))
        results[kind] = dufp.beamform(copies, **KINDS[kind].link | batch.arrays, **goal)
    np.savez(path, **results)


if __name__ == "__main__":
    threading.Thread(target=solve_all, args=sys.argv[1:]).start()
