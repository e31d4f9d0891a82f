"""Slow variables from a small neural network, for a barrier that is bent or collective."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._basis.network import Network, Ridges
from ..._samples.fields import sample_columns, shared_dynamics
from ..._tensor.arrays import pad_to, working_dtype
from ..._tensor.whitening import EIGH_FLOOR
from ..._validation.forms import Forms, eigenbasis
from ..._validation.stopping import best_round
from ..settings import HIDDEN_UNITS, MOST_INPUTS
from ..splits import Splits
from .steps import with_readout
from .sums import Sums
from .training import Parameters, Task, evaluated, luck_of_fold, on_terms, rounds, single


def perceptron(
    splits: Splits,
    sums: Sums,
    readings: Sequence[Bool[np.ndarray, "d"]],
    count: int,
    n: int,
    ridge: float,
    rng: np.random.Generator,
) -> tuple[Network, Float[np.ndarray, "k"]]:
    """`count` outputs that start as the slowest sums, and are trained without the first fold.

    Each of the `readings` gets a group of first units, which read only those coordinates. The
    groups join the training in turn, so that the noise of a later one cannot cut an earlier one's
    short. The round whose slowest n are best on the first fold is returned, with the factor by
    which each of its rates is higher there than in training.
    """
    first = sums.slowest(np.arange(sums.terms.size), count, ridge, 0)[:, 1:] / 2
    count, h = first.shape[1], HIDDEN_UNITS
    inputs = (_inputs(sums, read, count, ridge) for read in readings)
    basis, spreads = map(np.stack, zip(*inputs, strict=True))
    p = Parameters(
        np.zeros((*spreads.shape, h)),
        pad_to(rng.normal(size=(1 + h, h)) / h**0.5, (1 + len(basis) * h, h)),
        0.1 * rng.normal(size=(h, count)) / h**0.5,
        np.zeros((*spreads.shape, count)),
    )
    on_one = splits.rows.devices.on_first  # A minibatch is too small to share out.
    batches = on_one(tuple(splits.rows.batches(sample_columns(splits.samples))))
    training = np.where(splits.training(0).weights > 0, splits.rows.weights, 0)
    fixed = (
        *single((basis, first)),
        shared_dynamics(splits.samples),
        training.astype(working_dtype()),
    )
    task = Task(sums.terms, evaluated(sums.terms, batches), *on_one(fixed))
    luck = luck_of_fold(single(p), task)

    def trained(p: Parameters, group: int) -> tuple[Parameters, np.ndarray, Forms]:
        p = jax.tree.map(np.array, single(p))
        p.first[group] = rng.normal(size=p.first[group].shape) * spreads[group, :, None]
        joined = on_one(single(basis * (np.arange(len(basis)) <= group)[:, None, None]))
        return best_round(
            rounds(p, task._replace(basis=joined), luck, n, rng), 4, 0.004 * n, fewest=7
        )

    p, excess, forms = trained(p, 0)
    for group in range(1, len(basis)):
        p, excess, forms = trained(p, group)
    network = _network(jax.tree.map(np.asarray, p), sums.terms.network, basis, first)
    outputs = np.c_[np.eye(len(network.readout), 1), network.readout]
    return with_readout(network, outputs @ eigenbasis(forms, EIGH_FLOOR)[1][:, 1:]), excess


def _inputs(
    sums: Sums, read: Bool[np.ndarray, "d"], count: int, ridge: float
) -> tuple[Float[np.ndarray, "q inputs"], Float[np.ndarray, "inputs"]]:
    """The slowest sums of these coordinates' terms, and the spread of their first weights."""
    basis = sums.slowest(sums.terms.reading(read), MOST_INPUTS, ridge, 0)
    rates = sums.forms.of(basis).energy.diagonal().clip(1e-300)
    # An input counts as much as it is slow, whatever the units and axes of the coordinates.
    sizes = np.sqrt(rates[: 1 + count].max() / rates.clip(rates[: 1 + count].max()))
    inputs = min(sums.terms.size, 1 + MOST_INPUTS)
    spreads = np.r_[0.5, np.full(inputs - 1, 1 / np.linalg.norm(sizes))]
    return np.pad(basis * sizes, ((0, 0), (0, inputs - len(sizes)))), spreads


def _network(p: Parameters, base: Network, basis: np.ndarray, start: np.ndarray) -> Network:
    """`base` with the two layers that were trained."""
    first, skip = on_terms(p, basis, start)
    second = np.vstack([p.second[:1], np.zeros((len(start) - 1, len(p.last))), p.second[1:]])
    readout = np.vstack([skip, np.zeros((first.shape[1], skip.shape[1])), p.last])
    layers = (*base.layers, Ridges(first), Ridges(second))
    return dataclasses.replace(base, layers=layers, readout=readout)
