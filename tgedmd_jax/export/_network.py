"""The descriptor that `autofit` learns, as units of a circuit."""

import math

import jax
import numpy as np
import scipy

from .._basis.network import KERNEL_FLOOR, KERNEL_POWER, Cells, Network, Products, Steps
from ._circuit import Builder, Form, affine, stack, variables


def add_network(network: Network, builder: Builder) -> list[int]:
    """The numbers of the variables that hold its outputs."""
    z = _inputs(network, builder)
    for layer in network.layers:
        if isinstance(layer, Cells):
            z = stack(z, *(_group(layer, g, z, builder) for g in range(len(layer.centers))))
        elif isinstance(layer, Steps):
            z = stack(z, _steps(layer, z, builder))
        elif isinstance(layer, Products):
            a, b = (affine(weights, z) for weights in np.asarray(layer.weights).T)
            squares = builder.units("power", stack(a + b, a - b), 2)
            z = stack(z, (squares[: len(a)] - squares[len(a) :]) / 4)
        else:
            z = stack(z, builder.units("tanh", affine(layer.weights.T, z)))
    outputs = builder.units("linear", affine(network.readout.T, z))
    return outputs.argmax(axis=1).tolist()


def _inputs(network: Network, builder: Builder) -> Form:
    origins, scales = np.asarray(network.origins, float), np.asarray(network.scales, float)
    first, sines = [], []
    for column, period, origin, scale in zip(
        network.columns, network.periods, origins, scales, strict=True
    ):
        x = variables([1 + column])
        if period:
            waves = builder.units("cos", affine([2 * math.pi / period] * 2, x, [0, -math.pi / 2]))
            first.append(waves[:1])
            sines.append(waves[1:])
        else:
            first.append(affine([1 / scale], x, -origin / scale))
    return stack(variables([0]), *first, *sines)


def _steps(layer: Steps, z: Form, builder: Builder) -> Form:
    weights, units, coefficients = (np.asarray(each, float) for each in jax.tree.leaves(layer))
    # A variable that mixes many coordinates is formed once, and not in each of its steps.
    pairs = builder.units("linear", affine(weights.reshape(len(z), -1).T, z))
    slopes = scipy.linalg.block_diag(*units[1:].transpose(1, 2, 0))
    steps = builder.units("tanh", affine(slopes, pairs, units[0].ravel()))
    return affine(scipy.linalg.block_diag(*coefficients.transpose(0, 2, 1)), steps)


def _group(cells: Cells, g: int, z: Form, builder: Builder) -> Form:
    used = np.flatnonzero(np.asarray(cells.heights)[g])
    centers, widths, heights, coefficients = (
        np.asarray(array, float)[g, used]
        for array in (cells.centers, cells.widths, cells.heights, cells.coefficients)
    )
    y, k = affine(np.asarray(cells.weights)[:, g].T, z), centers.shape[1]
    powers = builder.units("power", stack(y, y), np.repeat([1, 2], k))
    scales = 1 / (2 * KERNEL_POWER * widths**2)
    weights = scales[:, None] * np.hstack([-2 * centers, np.ones_like(centers)])
    bases = affine(weights, powers, 1 + scales * (centers**2).sum(axis=1))
    kernels = builder.units("kernel", bases)
    # A unit has one argument, so a ratio is the exp of two logs. The shifts keep both positive.
    shifts = 2 * np.abs(coefficients).max(axis=0, initial=0) + 1e-100
    terms = np.vstack([np.ones(len(used)), 1 + (coefficients / shifts).T]) * heights
    logs = builder.units("log", affine(terms, kernels, KERNEL_FLOOR))
    return affine(np.diag(shifts), builder.units("exp", logs[1:] - logs[:1]), -shifts)
