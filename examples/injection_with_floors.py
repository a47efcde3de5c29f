"""What injected errors are worth to a stack that is trained for energy efficiency over floors.

Every stack is told the size of the errors, and so starts with the general rule's own margins.
"""

import support.quiet  # noqa: F401

# isort: split
import warnings

import keras
import numpy as np
from matplotlib.figure import Figure

import keras_dufp as dufp
from support import curves
from support.options import parse_options
from support.outage import DRAWS, SLACK, drawn_rates, power_db, uses_less, with_drawn_margins
from support.plots import save
from support.tables import write_table

options = parse_options(__doc__)
s = options.settings
layers, steps, batches, count = (1, 1, 2, 8) if options.tiny else (8, 4, 300, 256)
antennas, users, floor, error_variance, circuit_power = 4, 3, 1.0, 0.05, 1.0
link = {"power": s.power, "error_variance": error_variance, "min_rate": floor}
link |= {"objective": "energy_efficiency", "circuit_power": circuit_power}
H = dufp.channels.rayleigh(count, antennas, users, s.test_seed)
# A spawned stream never coincides with that of the test channels.
rng = np.random.default_rng(s.training_seed).spawn(1)[0]
training = dufp.channels.rayleigh(batches * s.batch_size, antennas, users, rng)
warnings.filterwarnings("ignore", "The floors are out of reach")


def stack(inject: bool = True) -> dufp.UIDUFP:
    how = {"preconditioned": True, "inject": inject, "num_draws": min(s.training_draws, 200)}
    return dufp.UIDUFP(layers, steps, **link, **how, seed=s.training_seed)


def trained(inject: bool) -> list[np.ndarray]:
    model, rate = stack(inject), keras.optimizers.schedules.CosineDecay(1e-2, batches)
    # Compiling would take longer than a tiny run.
    model.compile(keras.optimizers.Adam(rate), jit_compile=not options.tiny)
    model.fit(training, batch_size=s.batch_size, shuffle=False, verbose=0)
    return model.get_weights()


# One model runs all the weights, so it is compiled once.
model = stack()
beamformers = {"beamform": dufp.beamform(H, **link, gamma=s.gamma)}
beamformers["Untrained"] = dufp.beamform(H, **link, model=model)
for method, inject in {"Trained with injection": True, "Trained without": False}.items():
    model.set_weights(trained(inject))
    beamformers[method] = dufp.beamform(H, **link, model=model)

feasible = uses_less(with_drawn_margins(H, s.power, error_variance, floor, s), s.power)
rows, outages = [], {}
for method, V in beamformers.items():
    rates = drawn_rates(H[feasible], V[feasible], error_variance, s.draw_seed)
    outages[method], spent = (rates < floor).mean(-1).ravel(), power_db(V[feasible])
    efficiency = np.quantile(rates.sum(1), s.gamma, -1) / (10 ** (spent / 10) + circuit_power)
    missed = outages[method] > SLACK * s.gamma
    row = {"method": method, "floors_missed_percent": 100 * missed.mean()}
    row |= {"outage_percent": 100 * outages[method].mean(), "power_db": spent.mean()}
    rows.append(row | {"efficiency": efficiency.mean()})

styles = dict(zip(outages, (curves.OURS, curves.ORANGE, curves.BLUE, curves.BLACK), strict=True))
figure = Figure(figsize=(9, 4.2), layout="constrained")
trade, spread = figure.subplots(1, 2)
points = {x: style | {"markersize": 11} for x, style in styles.items()}
curves.draw(trade, rows, "power_db", "floors_missed_percent", points)
trade.set(xlabel="Mean power over noise (dB)", ylabel="Floors missed (%)")
trade.margins(0.12)
for method, style in styles.items():
    spread.ecdf(100 * outages[method], color=style["color"], linestyle=style["linestyle"])
spread.axvline(100 * s.gamma, color="#999999", linewidth=0.8)
spread.set(xlabel="A user's time under its floor (%)", ylabel="Share of users", xlim=(0, 50))
spread.grid(alpha=0.25)
settings = {"antennas": antennas, "users": users, **link, "layers": layers, "steps": steps}
settings |= {"batches": batches, "channels": count, "feasible": feasible.sum(), "draws": DRAWS}
settings |= {"training_seed": s.training_seed, "test_seed": s.test_seed}
write_table(options.out / "injection_with_floors.csv", rows, settings)
save(figure, options.out / "injection_with_floors", column_width=2.2)
