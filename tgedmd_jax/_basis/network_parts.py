"""A `Network` as plain settings and named arrays, for saved models and checkpoints."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from .network import Cells, Network, Products, Ridges, Steps

# These names belong to the format of saved models.
_LAYERS = {"Ridges": Ridges, "Steps": Steps, "Products": Products, "Cells": Cells}
_ARRAYS = ("origins", "scales", "readout")


def network_parts(network: Network) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    kinds = {cls: name for name, cls in _LAYERS.items()}
    layers = [kinds[type(layer)] for layer in network.layers]
    arrays = {name: np.asarray(getattr(network, name)) for name in _ARRAYS}
    for k, layer in enumerate(network.layers):
        for field in dataclasses.fields(layer):
            arrays[f"layer.{k}.{field.name}"] = np.asarray(getattr(layer, field.name))
    return {"columns": network.columns, "periods": network.periods, "layers": layers}, arrays


def network_from(settings: dict[str, Any], arrays: dict[str, np.ndarray]) -> Network:
    """The inverse of `network_parts`. Tracing the result checks its shapes."""

    def array(name: str) -> Any:
        if arrays[name].dtype.kind != "f" or not np.isfinite(arrays[name]).all():
            raise ValueError(f"the network's {name} are not finite numbers")
        return jax.device_put(arrays[name])

    columns, periods = tuple(settings["columns"]), tuple(map(float, settings["periods"]))
    if not all(type(j) is int and j >= 0 for j in columns) or len(periods) != len(columns):
        raise ValueError("the network's columns are not indices with a period each")
    if not all(0 <= period < math.inf for period in periods):
        raise ValueError("a period of the network is negative or not finite")
    layers = tuple(
        cls(*(array(f"layer.{k}.{field.name}") for field in dataclasses.fields(cls)))
        for k, cls in enumerate(_LAYERS[kind] for kind in settings["layers"])
    )
    origins, scales, readout = map(array, _ARRAYS)
    return Network(columns, periods, origins, scales, layers, readout)
