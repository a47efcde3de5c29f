"""A channel estimator in PyTorch, trained on the rate that the solver reaches with its estimate."""

import support.quiet  # noqa: F401

# isort: split
from collections.abc import Callable

import numpy as np
import torch
from torch import nn

import keras_dufp as dufp
from support.options import parse_options
from support.sweeps import report

POWER, ANGULAR_SPREAD, BATCH_SIZE = 10.0, 5.0, 128

options = parse_options(__doc__)
antennas, users, steps, count = (4, 2, 2, BATCH_SIZE) if options.tiny else (16, 4, 1000, 4096)
training_seed, test_seed = options.settings.training_seed, options.settings.test_seed


def draw(count: int, pilot_noise: float, seed: list[int]) -> tuple[torch.Tensor, torch.Tensor]:
    """True channels, and what the base station hears of the users' orthogonal pilots."""
    rng = np.random.default_rng(seed)
    H = dufp.channels.correlated(count, antennas, users, ANGULAR_SPREAD, seed=rng)
    noise = dufp.channels.rayleigh(count, antennas, users, rng) * pilot_noise**0.5
    return torch.tensor(H), torch.tensor(H + noise)


class Estimator(nn.Module):
    """Damps the directions in which it hears only noise, and says how large its error is."""

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Sequential(
            nn.Conv1d(1, 16, 9, padding="same", padding_mode="circular"),
            nn.ReLU(),
            nn.Conv1d(16, 2, 9, padding="same", padding_mode="circular"),
        )

    def forward(self, heard: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        directions = torch.fft.fft(heard.mT, 2 * antennas)
        levels = directions.abs().reshape(-1, 1, 2 * antennas) / antennas**0.5
        gains, errors = self.filters(levels).sigmoid().unflatten(0, (-1, users)).unbind(-2)
        return torch.fft.ifft(gains * directions)[..., :antennas].mT, errors.mean(-1)


def rate(H: torch.Tensor, estimate: torch.Tensor, error_variance: torch.Tensor) -> torch.Tensor:
    V = dufp.beamform(estimate, POWER, error_variance=error_variance, effort="fast")
    return dufp.wsr(H, V)


def fit(H: torch.Tensor, estimate: torch.Tensor, error_variance: torch.Tensor) -> torch.Tensor:
    """The usual aim: a small squared error, and a variance that matches it."""
    error = (H - estimate).abs().square().mean(-2)
    return -error - (error_variance - error.detach()).square()


def trained(aim: Callable, H: torch.Tensor, heard: torch.Tensor) -> Estimator:
    torch.manual_seed(training_seed)
    model = Estimator()
    adam = torch.optim.Adam(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    for true, pilots in zip(H.split(BATCH_SIZE), heard.split(BATCH_SIZE), strict=True):
        adam.zero_grad()
        (-aim(true, *model(pilots)).mean()).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        adam.step()
        schedule.step()
    return model.requires_grad_(False)


def lmmse(H: torch.Tensor, pilot_noise: float, heard: torch.Tensor) -> tuple:
    """The best linear estimate for channels like `H`, and its error variance."""
    covariance = (H @ H.mH).mean(0) / users
    gain = covariance @ torch.linalg.inv(covariance + pilot_noise * torch.eye(antennas))
    return gain @ heard, pilot_noise * gain.diagonal().real.mean()


def tuned_rate(H: torch.Tensor, estimate: torch.Tensor, variance: torch.Tensor) -> torch.Tensor:
    """With the multiple of the variance that turns out best, which need not be the true one."""
    return max((rate(H, estimate, variance * 2.0**x) for x in range(-6, 3)), key=torch.mean)


# PyTorch's idle threads would spin on the cores that the solver needs.
torch.set_num_threads(1)
rates = {}
for snr_db in (0,) if options.tiny else (-5, 0, 5):
    pilot_noise = 10 ** (-snr_db / 10)
    training = draw(steps * BATCH_SIZE, pilot_noise, [0, training_seed])
    H, heard = draw(count, pilot_noise, [1, test_seed])
    rates[snr_db] = {
        "Trained on the rate": rate(H, *trained(rate, *training)(heard)),
        "Trained on the squared error": tuned_rate(H, *trained(fit, *training)(heard)),
        "LMMSE estimate": tuned_rate(H, *lmmse(training[0], pilot_noise, heard)),
    }
    rates[snr_db] = {name: values.numpy() for name, values in rates[snr_db].items()}

settings = {"antennas": antennas, "users": users, "power": POWER, "steps": steps}
settings |= {"channels": count, "training_seed": training_seed, "test_seed": test_seed}
report(rates, ("snr_db", "SNR of the pilots (dB)"), options.out / "torch_estimator", settings)
