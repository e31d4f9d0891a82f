"""How functions were made from the coordinates, so that a `Network` can make them again."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._basis.network import Cells, Layer, Network
from .._tensor.arrays import working_dtype
from .working_set import WorkingSet


@dataclasses.dataclass(frozen=True, eq=False)
class Node:
    """A layer, whose `weights` are yet to be those of `source`."""

    layer: Layer | None
    source: "Recipe | None"


INPUT = Node(None, None)  # 1, then each coordinate or its cosine, then each sine or zero.


@dataclasses.dataclass(frozen=True)
class Recipe:
    """k linear combinations of the outputs of some nodes."""

    terms: dict[Node, Float[np.ndarray, "outputs k"]]

    @staticmethod
    def inputs(space: WorkingSet, which: slice | np.ndarray) -> "Recipe":
        """Some of those, numbered among the working set's own coordinates."""
        rows = np.r_[0, 1 + space.columns, 1 + space.full_dim + space.columns][which]
        return Recipe({INPUT: 1.0 * np.equal.outer(np.arange(1 + 2 * space.full_dim), rows)})

    @property
    def width(self) -> int:
        return next(iter(self.terms.values())).shape[1]

    def __matmul__(self, matrix: Float[np.ndarray, "k j"]) -> "Recipe":
        return Recipe({node: term @ matrix for node, term in self.terms.items()})

    def __add__(self, other: "Recipe") -> "Recipe":
        nodes = self.terms | other.terms
        return Recipe({n: np.add(self.terms.get(n, 0), other.terms.get(n, 0)) for n in nodes})

    def __getitem__(self, columns: slice | np.ndarray) -> "Recipe":
        return Recipe({node: term[:, columns] for node, term in self.terms.items()})

    def beside(self, other: "Recipe") -> "Recipe":
        def padded(recipe: Recipe, widths: tuple[int, int]) -> Recipe:
            return Recipe({n: np.pad(term, ((0, 0), widths)) for n, term in recipe.terms.items()})

        return padded(self, (0, other.width)) + padded(other, (self.width, 0))

    def plus(self, constants: Float[np.ndarray, "k"], space: WorkingSet) -> "Recipe":
        return self + Recipe.inputs(space, slice(1)) @ constants[None]

    def through(self, layer: Layer, outputs: int) -> "Recipe":
        """The outputs of `layer` on these functions. Only the shape of its weights counts."""
        return Recipe({Node(layer, self): np.eye(outputs)})


def _in_order(recipe: Recipe, found: dict[Node, None]) -> list[Node]:
    """The nodes that `recipe` rests on, each after its own sources."""
    for node in recipe.terms:
        if node not in found and node.source is not None:
            _in_order(node.source, found)
        found.setdefault(node)
    return list(found)


def assemble(recipe: Recipe, space: WorkingSet) -> Network:
    """The network of these functions, without the coordinates, groups and layers that none uses."""
    dim, nodes = space.dim, _in_order(recipe, {INPUT: None})
    live = {INPUT: np.arange(1 + 2 * dim) == 0}
    layers: dict[Node, tuple[Layer, Recipe]] = {}

    def use(recipe: Recipe) -> None:
        for node, term in recipe.terms.items():
            live[node] = live.get(node, False) | term.any(axis=1)

    use(recipe)
    for node in reversed(nodes):
        if node.layer is None or node.source is None or not np.any(live.get(node, False)):
            continue
        layer, source = node.layer, node.source
        if isinstance(layer, Cells):
            groups = live[node].reshape(len(layer.centers), -1).any(axis=1)
            source = source[groups.repeat(layer.centers.shape[2])]
            rest = (layer.centers, layer.widths, layer.heights, layer.coefficients)
            layer = Cells(layer.weights[:, groups], *(array[groups] for array in rest))
            live[node] = groups.repeat(layer.coefficients.shape[2])
        else:
            live[node] = np.ones_like(live[node])
        layers[node] = (layer, source)
        use(source)
    used = live[INPUT][1:].reshape(2, dim).any(axis=0)
    live[INPUT] = np.concatenate([[True], used, used & space.is_periodic])

    def stack(recipe: Recipe, earlier: Sequence[Node]) -> np.ndarray:
        blocks = (recipe.terms.get(n, np.zeros((len(live[n]), recipe.width))) for n in earlier)
        return np.vstack([block[live[node]] for block, node in zip(blocks, earlier, strict=True)])

    order, finished = [INPUT, *reversed(layers)], []
    for k, node in enumerate(order[1:], 1):
        layer, source = layers[node]
        weights = stack(source, order[:k]).reshape(-1, *layer.weights.shape[1:])
        finished.append(eqx.tree_at(lambda each: each.weights, layer, weights))
    columns = tuple(np.flatnonzero(used).tolist())
    network = Network(
        columns,
        tuple(space.periods[j] or 0.0 for j in columns),
        space.origins[used],
        space.scales[used],
        tuple(finished),
        stack(recipe, order),
    )
    return jax.tree.map(lambda array: jax.device_put(np.asarray(array, working_dtype())), network)
