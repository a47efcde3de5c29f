"""The command line of the examples."""

import argparse
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path


@dataclass(frozen=True)
class Settings:
    """The defaults are the paper's setting."""

    antennas: int = 4
    users: int = 4
    power: float = 10.0
    noise: float = 1.0
    gamma: float = 0.05
    layers: int = 6
    batches: int = 8000
    batch_size: int = 64
    learning_rate: float = 1e-3
    training_draws: int = 1000
    test_channels: int = 3200
    test_draws: int = 1000
    training_seed: int = 0
    test_seed: int = 1
    draw_seed: int = 2


SCALES = {
    "full": Settings(),
    "quick": Settings(batches=800, learning_rate=1e-2, training_draws=200),
    "tiny": Settings(layers=2, batches=4, training_draws=20, test_channels=128, test_draws=100),
}


@dataclass(frozen=True)
class Options:
    scale: str
    settings: Settings
    out: Path

    @property
    def tiny(self) -> bool:
        return self.scale == "tiny"


def parse_options(description: str | None) -> Options:
    parser = argparse.ArgumentParser(description=description)
    scale = parser.add_mutually_exclusive_group()
    for name, text in {"quick": "a few minutes", "tiny": "only shows that it runs"}.items():
        scale.add_argument(f"--{name}", dest="scale", action="store_const", const=name, help=text)
    parser.add_argument("--seed", type=int, default=0, help="of training (default: 0)")
    parser.add_argument(
        "--out", type=Path, help="the folder to write or replace results in (results/SCALE)"
    )
    args = parser.parse_args()
    name = args.scale or "full"
    out = _folder(parser, args.out or Path("results", name))
    return Options(name, replace(SCALES[name], training_seed=args.seed), out)


def parse_small_run(description: str | None, batches: int, folder: str = "") -> tuple[int, Path]:
    """The number of training batches, and the folder to write to."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tiny", action="store_true", help="only shows that it runs")
    parser.add_argument("--out", type=Path, default=Path("results", folder), help="the folder")
    args = parser.parse_args()
    return 4 if args.tiny else batches, _folder(parser, args.out)


def _folder(parser: argparse.ArgumentParser, path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        parser.error(f"cannot write to {path}: {error.strerror}")
    return path
