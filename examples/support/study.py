"""Trains models once, and scores every method on the same channels and draws."""

import hashlib
import json
import sys
from dataclasses import asdict
from typing import Any

import keras
import numpy as np
from tqdm import tqdm

import keras_dufp as dufp
from keras_dufp.files import atomic_path
from support.options import Options

ERROR_VARIANCES = (0.01, 0.05, 0.09, 0.13, 0.17)
_DLUI_EPOCHS = 3


class Study:
    def __init__(self, options: Options) -> None:
        self.out = options.out
        self.settings = s = options.settings
        self.link = {"power": s.power, "noise": s.noise}
        self.H = dufp.channels.rayleigh(s.test_channels, s.antennas, s.users, s.test_seed)
        self.error_variances = ERROR_VARIANCES[1::3] if options.tiny else ERROR_VARIANCES
        # Compiling would take longer than a tiny run.
        self._jit_compile = not options.tiny

    def score(self, V: Any, **errors: Any) -> np.ndarray:
        """The robust WSR of each held-out channel."""
        s = self.settings
        options = {"noise": s.noise, "gamma": s.gamma, "num_draws": s.test_draws}
        return np.asarray(dufp.robust_wsr(self.H, V, seed=s.draw_seed, **options, **errors))

    def untrained_methods(self, error_variance: float) -> dict[str, np.ndarray]:
        """Beamformers of the methods that need no training here."""
        plain = self.link | {"iterations": self.settings.layers}
        return {
            "WMMSE": dufp.baselines.wmmse(self.H, **plain),
            "FP": dufp.baselines.fp(self.H, **plain),
            "Error-aware WMMSE": dufp.baselines.wmmse(
                self.H, **plain, error_variance=error_variance
            ),
            "Error-aware RZF": dufp.baselines.rzf(
                self.H, **self.link, error_variance=error_variance
            ),
            "beamform (ours)": dufp.beamform(self.H, **self.link, error_variance=error_variance),
        }

    def solve(self, model: keras.Model) -> np.ndarray:
        return model(self.H).numpy()

    def uidufp(self, steps: int, **options: Any) -> dufp.UIDUFP:
        """UI-DUFP with `steps` PGD steps in each layer, trained as in the paper."""
        model = dufp.UIDUFP(self.settings.layers, steps, **self._model_options(), **options)
        return self._trained(model, self.settings.learning_rate, epochs=1)

    def dlui(self, **options: Any) -> dufp.DLUI:
        """DL-UI has thousands of times the weights, so it gets more passes and a decaying rate."""
        rate = keras.optimizers.schedules.CosineDecay(1e-3, _DLUI_EPOCHS * self.settings.batches)
        return self._trained(dufp.DLUI(**self._model_options(), **options), rate, _DLUI_EPOCHS)

    def fine_tuned(self, **options: Any) -> dufp.AdaptiveBeamformer:
        """The pretrained model after a quarter of the batches at a small rate."""
        model = dufp.AdaptiveBeamformer.pretrained(**self._model_options(), **options)
        rate = keras.optimizers.schedules.CosineDecay(3e-4, self.settings.batches // 4)
        return self._trained(model, rate, epochs=1, share=0.25, clip=0.01)

    def _model_options(self) -> dict[str, Any]:
        s = self.settings
        return self.link | {"num_draws": s.training_draws, "seed": s.training_seed, "name": "model"}

    def _trained(
        self,
        model: keras.Model,
        learning_rate: Any,
        epochs: int,
        share: float = 1,
        clip: float | None = None,
    ) -> keras.Model:
        s = self.settings
        # The file's name covers all that decides the weights, so a stale one is never found.
        recipe = [asdict(s), epochs, keras.saving.serialize_keras_object(learning_rate)]
        if isinstance(model, dufp.AdaptiveBeamformer):
            recipe += [share, clip, [weight.tolist() for weight in model.get_weights()]]
        text = json.dumps([*recipe, model.get_config()], sort_keys=True)
        name = f"{type(model).__name__.lower()}-{hashlib.sha256(text.encode()).hexdigest()[:16]}"
        path = self.out / "models" / f"{name}.keras"
        path.parent.mkdir(exist_ok=True)
        if path.exists():
            print(f"Reusing {path}", file=sys.stderr)
            return keras.saving.load_model(path, compile=False)

        # A spawned stream never coincides with that of the test channels.
        rng = np.random.default_rng(s.training_seed).spawn(1)[0]
        batches = int(share * s.batches)
        H = dufp.channels.rayleigh(batches * s.batch_size, s.antennas, s.users, rng)
        loss = dufp.QuantileWSRLoss(s.gamma)
        optimizer = keras.optimizers.Adam(learning_rate, global_clipnorm=clip)
        model.compile(optimizer, loss, jit_compile=self._jit_compile)
        with tqdm(total=epochs * batches, desc=name, unit="batch", mininterval=1) as bar:
            progress = keras.callbacks.LambdaCallback(
                on_train_batch_end=lambda *_, **__: bar.update()
            )
            model.fit(
                H,
                batch_size=s.batch_size,
                epochs=epochs,
                shuffle=False,
                verbose=0,
                callbacks=[progress],
            )
        with atomic_path(path, overwrite=True) as partial:
            model.save(partial)
        return model
