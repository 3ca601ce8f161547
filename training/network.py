"""Fits the network of `edge/detect/network.py`, for the ECG or the PPG.

The real detector is run on seeded cases, and its inputs are recorded. At first the true beats stand in for
its hindsight. Then the first fit runs it, so that the second also learns what follows its own errors. Last,
its log odds are calibrated on the pulses that it sends in fresh cases.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.random import Generator
from numpy.typing import NDArray

from edge.detect.learned import LearnedDetector
from edge.detect.network import BIN_S, BINS_LATE, BINS_SEEN, CONVOLUTIONS, Network, Weights
from edge.dsp.types import Floats
from training.logistic import regress

CHANNELS, STATE, MIX, HIDDEN, REVIEW = 24, 64, 32, 16, 32
BATCH, STEP, DECAY = 12, 0.006, 0.02
WINDOW_S = 0.075  # a pulse within this of its place is right
SEED = 0

Strip: TypeAlias = NDArray[np.float16]  # a case as `record` gives it
Fitted: TypeAlias = dict[str, jax.Array]


class Case(NamedTuple):
    samples: Floats
    rate_hz: float
    beats_s: Floats  # their fiducials
    usual: NDArray[np.bool_]  # of each beat: it is of the commonest kind, whose fiducial is well defined


class Sensor(NamedTuple):
    name: str
    detector: Callable[[float, int, Weights], LearnedDetector]
    inputs: int
    row_hz: float
    case: Callable[[Generator, Path], Case]
    # Ages of the fiducial. The label is 1 between the inner two, and 0 outside the outer two.
    ages_s: tuple[float, float, float, float]
    own_fiducial_s: Callable[[Any], float | None] = lambda detector: None


class Effort(NamedTuple):
    cases: tuple[int, ...]  # that are recorded before each round of fitting
    steps: tuple[int, ...]  # of each round
    calibration_cases: int


QUICK = Effort((2, 1), (2, 2), 1)


def initial(inputs: int) -> Weights:
    random, sizes = np.random.default_rng(SEED), {}
    for name, (taps, _), width in zip(
        ("first", "second", "third"), CONVOLUTIONS, (inputs, CHANNELS, CHANNELS), strict=True
    ):
        sizes[name] = taps * width, CHANNELS
    sizes |= {
        "mix": (2 * CHANNELS, MIX),
        "hidden": (MIX, HIDDEN),
        "out": (HIDDEN, 2),
        "gates": (CHANNELS, 3 * STATE),
    }
    sizes |= {"review": (BINS_SEEN * CHANNELS + 2 * STATE, REVIEW), "verdict": (REVIEW, 1)}
    biases = {f"{name}_bias": np.zeros(size[1]) for name, size in sizes.items()}
    biases["out_bias"][0], biases["verdict_bias"][0] = -3.0, -3.0
    biases["gates_bias"][2 * STATE :] = np.linspace(-4.5, 0.5, STATE)  # memories from 40 ms to 4 s
    sizes |= {"recurrent": (STATE, 3 * STATE), "context": (STATE, MIX)}
    weights = {name: random.normal(0, size[0] ** -0.5, size) for name, size in sizes.items()}
    return weights | biases | {"calibration": np.array([1.0, 0.0])}


def _delayed(values: jax.Array, rows: int) -> jax.Array:
    return jnp.pad(values, ((0, 0), (rows, 0), (0, 0)))[:, : values.shape[1]]


def forward(weights: Fitted, inputs: jax.Array, bin_rows: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For strips of rows: each row's log odds and age in bins, and hindsight's log odds at each bin's end."""

    def dense(name: str, values: jax.Array) -> jax.Array:
        return values @ weights[name] + weights[f"{name}_bias"]

    def convolved(kernel: jax.Array, values: jax.Array, taps: int, dilation: int) -> jax.Array:
        kernel = kernel.reshape(taps, values.shape[-1], -1)
        padding = [((taps - 1) * dilation, 0)]
        return jax.lax.conv_general_dilated(
            values, kernel, (1,), padding, (1,), (dilation,), ("NWC", "WIO", "NWC")
        )

    layers = [inputs]
    for name, shape in zip(("first", "second", "third"), CONVOLUTIONS, strict=True):
        layers.append(jax.nn.relu(convolved(weights[name], layers[-1], *shape) + weights[f"{name}_bias"]))
    bins = layers[-1].reshape(len(inputs), -1, bin_rows, CHANNELS).max(axis=2)

    def recur(state: jax.Array, new: jax.Array) -> tuple[jax.Array, jax.Array]:
        old = state @ weights["recurrent"]
        gates = jax.nn.sigmoid(new[:, STATE:] + old[:, STATE:])
        state += gates[:, STATE:] * (jnp.tanh(new[:, :STATE] + gates[:, :STATE] * old[:, :STATE]) - state)
        return state, state

    states = jax.lax.scan(recur, jnp.zeros((len(inputs), STATE)), dense("gates", bins).swapaxes(0, 1))[
        1
    ].swapaxes(0, 1)
    mixed = layers[2] @ weights["mix"][:CHANNELS] + layers[3] @ weights["mix"][CHANNELS:]
    context = _delayed(states, 1) @ weights["context"] + weights["mix_bias"]
    mixed = jax.nn.relu(mixed.reshape(*bins.shape[:2], bin_rows, MIX) + context[:, :, None]).reshape(
        mixed.shape
    )
    live = dense("out", jax.nn.relu(dense("hidden", mixed)))
    review = convolved(weights["review"][: -2 * STATE], bins, BINS_SEEN, 1) + weights["review_bias"]
    review += (
        jnp.concatenate((_delayed(states, BINS_LATE), states), axis=-1) @ weights["review"][-2 * STATE :]
    )
    return live[..., 0], live[..., 1], dense("verdict", jax.nn.relu(review))[..., 0]


class Recorder(Network):
    """Keeps each row's inputs. Given `beats`, in rows, it finds those in hindsight and computes nothing."""

    def __init__(self, weights: Weights, sensor: Sensor, beats: Floats | None = None) -> None:
        super().__init__(weights, sensor.row_hz)
        self.inputs: list[list[float]] = []
        self.width = sensor.inputs
        self.bins = (
            None if beats is None else set((beats // self.bin_rows + BINS_LATE + 1).astype(int).tolist())
        )

    def step(self) -> None:
        self.inputs.append(self.values[self.row, : self.width].tolist())
        if self.bins is None:
            Network.step(self)
        else:
            ended, within = divmod(len(self.inputs), self.bin_rows)
            self.odds, self.hindsight = -9.0, None if within else 9.0 if ended in self.bins else -9.0


def _fallible_hindsight(random: Generator, beats_s: Floats) -> Floats:
    """The true beats as a fallible hindsight would find them: late or never, on a later wave, or in noise.

    Otherwise the network would learn that a template shows a heart, and the lack of one that there is none.
    """
    found_s = beats_s + random.normal(0, 0.012, len(beats_s))
    early, fate = found_s < random.uniform(6, 44), random.random()
    found_s = found_s + early * (fate < 0.08) * random.uniform(0.1, 0.35)
    kept = (random.random(len(found_s)) > 0.1) & ~(early & (fate > 0.7))
    false_s = np.arange(beats_s.max(initial=0) + random.uniform(1, 6), 44, random.uniform(0.4, 1.5))
    return np.concatenate(
        (found_s[kept], false_s[: random.choice((0, 99))], random.uniform(0, 40, random.choice((0, 1, 4))))
    )


def record(sensor: Sensor, weights: Weights, corpus: Path, seed: int, guided: bool) -> Strip:
    """For each row of one case: the inputs, the nearest beat's age in seconds, and whether it is usual."""
    random = np.random.default_rng([SEED, seed])
    samples, rate_hz, beats_s, usual = sensor.case(random, corpus)
    detector, own_s = sensor.detector(rate_hz, samples.shape[1], weights), set()
    # Row n is the mean over the time from n to n + 1 rows after the moment one sample before the first.
    beats = (beats_s + 1 / rate_hz) * sensor.row_hz - 0.5
    found = _fallible_hindsight(random, beats / sensor.row_hz) * sensor.row_hz if guided else None
    detector.network = recorder = Recorder(weights, sensor, found)
    for second in np.array_split(samples, 40):
        for sample in second.tolist():
            detector.step(sample)
        own_s.add(sensor.own_fiducial_s(detector))
    beats_s, usual = np.append(beats / sensor.row_hz, -9), np.append(usual, True)  # never empty
    shifts_s = [min(time_s - beats_s, key=abs) for time_s in own_s if time_s is not None]
    if len(shifts_s := [shift_s for shift_s in shifts_s if abs(shift_s) < 0.045]) > 3:
        beats_s += usual * np.median(shifts_s)
    rows = int(len(samples) / rate_hz * sensor.row_hz) - recorder.bin_rows
    ages_s = np.arange(rows)[:, None] / sensor.row_hz - beats_s
    nearest = abs(ages_s).argmin(axis=1)
    truth = np.column_stack((ages_s[np.arange(rows), nearest], usual[nearest]))
    return np.column_stack((recorder.inputs[:rows], truth)).astype(np.float16)


def loss(weights: Fitted, strips: jax.Array, sensor: Sensor) -> jax.Array:
    inputs, ages_s, usual = strips[..., :-2], strips[..., -2], strips[..., -1]
    bin_rows, (earliest_s, early_s, late_s, latest_s) = round(BIN_S * sensor.row_hz), sensor.ages_s
    odds, ages, hindsight = forward(weights, inputs, bin_rows)
    # An ectopic beat's fiducial is less well defined, so its age counts for less. It is rare, so it weighs
    # more.
    middle_s = (early_s + late_s) / 2
    loose_s = jnp.where(usual > 0, ages_s, middle_s + 0.7 * (ages_s - middle_s))
    due, near = (ages_s > early_s) & (ages_s < late_s), (loose_s > earliest_s) & (loose_s < latest_s)
    total = (optax.sigmoid_binary_cross_entropy(odds, due) * (~near + due * (2 - usual))).mean()
    timed = (ages_s > earliest_s) & (ages_s < latest_s)
    total += (
        optax.huber_loss(ages * BIN_S / 0.003, ages_s / 0.003) * timed * (0.3 + 0.7 * usual)
    ).mean() / 25
    away_s = abs(ages_s).reshape(len(ages_s), -1, bin_rows).mean(axis=2)[:, :-BINS_LATE]
    beat, beside = away_s < 0.55 * BIN_S, away_s < 1.6 * BIN_S
    review = optax.sigmoid_binary_cross_entropy(hindsight[:, BINS_LATE:], beat) * (beat | ~beside)
    return jnp.asarray(total + review.mean())


def fit(sensor: Sensor, weights: Weights, strips: list[Strip], steps: int, step_size: float) -> Weights:
    schedule = optax.cosine_onecycle_schedule(max(steps, 10), step_size, 0.1, final_div_factor=100)
    optimiser = optax.chain(
        optax.clip_by_global_norm(0.1), optax.adamw(schedule, b2=0.99, weight_decay=DECAY)
    )
    fitted = {
        name: jnp.asarray(values, jnp.float32) for name, values in weights.items() if name != "calibration"
    }
    state, random, losses = optimiser.init(fitted), np.random.default_rng([SEED, len(strips)]), []

    @jax.jit
    def improve(fitted: Fitted, state: Any, batch: jax.Array) -> tuple[Fitted, Any, jax.Array]:
        value, gradient = jax.value_and_grad(loss)(fitted, batch.astype(jnp.float32), sensor)
        change, state = optimiser.update(gradient, state, fitted)
        return optax.apply_updates(fitted, change), state, value

    for step in range(1, steps + 1):
        fitted, state, value = improve(
            fitted, state, np.array([strips[n] for n in random.integers(len(strips), size=BATCH)])
        )
        losses.append(float(value))
        if step % 500 == 0:
            print(f"{sensor.name}: step {step} of {steps}, loss {np.mean(losses[-500:]):.5f}", flush=True)
    # They are stored in half precision, so that is what the next round and the calibration see.
    return weights | {name: np.asarray(values, np.float16).astype(float) for name, values in fitted.items()}


def calibrated(sensor: Sensor, weights: Weights, corpus: Path, seeds: range) -> Weights:
    """Platt scaling: a line from the log odds at which a pulse is sent to those of its being right."""
    weights, odds, right = weights | {"calibration": np.array([1.0, 0.0])}, [], []
    for seed in seeds:
        samples, rate_hz, beats_s, _ = sensor.case(np.random.default_rng([SEED, seed]), corpus)
        detector = sensor.detector(rate_hz, samples.shape[1], weights)
        for n, sample in enumerate(samples.tolist()):
            if (found := detector.step(sample)) and found.risk and not found.unsure:
                odds.append(np.log(1 / found.risk - 1))
                right.append(abs(n / rate_hz - found.ago_s - beats_s).min(initial=9) < WINDOW_S)
    return weights | {
        "calibration": regress(np.column_stack((odds, np.ones(len(odds)))), right, prior=(1.0, 0.0))
    }


def train(sensor: Sensor, corpus: Path, effort: Effort) -> Weights:
    weights = initial(sensor.inputs)
    strips: list[Strip] = []
    for turn, (cases, steps) in enumerate(zip(effort.cases, effort.steps, strict=True)):
        seeds = range(len(strips), len(strips) + cases)
        strips += [record(sensor, weights, corpus, seed, guided=not turn) for seed in seeds]
        weights = fit(sensor, weights, strips, steps, STEP / (1 + turn))
    return calibrated(sensor, weights, corpus, range(len(strips), len(strips) + effort.calibration_cases))
