"""Gradient steps on the training samples, between two fits."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._basis.traced import TracedBasis, trace_basis
from .._execution.stream import cache_bytes
from .._generator.problem import Problem
from .._samples.fields import noise_width, take_rows
from .._samples.samples import Samples
from .._tensor.arrays import working_dtype
from .._tensor.compilation import compiled
from .._util.checks import DegenerateError
from .objective import Reference, loss_on, traced_loss

MOST_ROWS = 2**14  # A default step looks at all training samples, up to this many.


def _trace(parameters: Any, frozen: Any, static: Any) -> TracedBasis:
    """The basis from its trained arrays, its other arrays, and all that is no array."""
    dim, structure, leaves, _ = static
    return trace_basis(eqx.combine(parameters, frozen, jax.tree.unflatten(structure, leaves)), dim)


@compiled("static")
def _value_and_grad(parameters: Any, frozen: Any, static: Any, seen: Any) -> Any:
    """Apart from the optimiser, so that later runs of `learn` share this, the costly program."""
    return jax.value_and_grad(lambda p: traced_loss(_trace(p, frozen, static), *seen))(parameters)


_trace_once = compiled("static")(_trace)


class Descent:
    """Steps are a function of the seed and their own number, so that a resumed run repeats them."""

    def __init__(
        self,
        training: Problem,
        rest: Any,
        optimizer: optax.GradientTransformation,
        batch_size: int | None,
        seed: list[int],
    ) -> None:
        self.training, self.rest, self.seed = training, rest, seed
        self.optimizer = optax.with_extra_args_support(optimizer)
        frozen, skeleton = eqx.partition(rest, eqx.is_array)
        leaves, structure = jax.tree.flatten(skeleton)
        # What a user's function closes over may have changed since it was last compiled.
        arrays, programs = jax.tree.flatten(training.basis)
        version = (programs, hash(tuple(np.asarray(array).tobytes() for array in arrays)))
        self._fixed = (frozen, (training.basis.dim, structure, tuple(leaves), version))
        self.share = (batch_size or MOST_ROWS) / training.stream.n_samples
        self._update = compiled()(self._take_step)
        rows = min(self.share, 1) * len(training.samples)
        size = rows * noise_width(training.samples) * working_dtype().itemsize
        # Then a gradient is one compiled call, which is several times quicker than its passes.
        self.on_one_device = training.stream.devices.mesh is None and size <= cache_bytes()
        whole = self.on_one_device and self.share >= 1
        self._resident = jax.device_put(training.samples) if whole else None

    def _minibatch(self, step: int) -> Problem:
        if self.share >= 1:
            return self.training
        samples = self.training.samples
        rng = np.random.default_rng([*self.seed, step, self.training.stream.devices.index])
        rows = rng.choice(len(samples), int(np.ceil(self.share * len(samples))), replace=False)
        return self.training.over(take_rows(samples, np.sort(rows)))

    def _take_step(self, carry: Any, loss: Any, scale: Any, seen: tuple[Samples, Reference]) -> Any:
        """One step from the value and gradient in `loss`.

        `carry` is the parameters, the optimiser's state, and the number of steps that were skipped
        for not being finite. It stays on the device.
        """
        parameters, state, skipped = carry

        def value_fn(parameters: Any) -> jax.Array:
            if self.training.stream.devices.distributed:
                raise ValueError(
                    "`optimizer` makes a line search, which does not work across processes. Use "
                    "one without, such as `optax.adam`."
                )
            return traced_loss(_trace_once(parameters, *self._fixed), *seen)

        value, gradient = loss
        extras = {"value": value, "grad": gradient, "value_fn": value_fn}
        updates, later = self.optimizer.update(gradient, state, parameters, **extras)
        moved = jax.tree.map(lambda leaf, update: leaf + scale * update, parameters, updates)
        good = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves((moved, loss))]).all()
        return *optax.tree.where(good, (moved, later), (parameters, state)), skipped + ~good

    def steps(
        self, parameters: Any, state: Any, reference: Reference, numbers: range, step_scale: float
    ) -> tuple[Any, Any]:
        """The parameters and the optimiser's state after these steps, each times `step_scale`."""
        carry = (parameters, state, np.int32(0))
        reference = jax.device_put(reference) if self.on_one_device else reference
        for step in numbers:
            batch = self._minibatch(step)

            def loss(parameters: Any, batch: Problem = batch) -> jax.Array:
                basis = _trace_once(parameters, *self._fixed)
                return loss_on(dataclasses.replace(batch, basis=basis), reference)

            seen = (batch.samples if self._resident is None else self._resident, reference)
            if self.on_one_device:
                slope = _value_and_grad(carry[0], *self._fixed, seen)
            else:
                slope = jax.value_and_grad(loss)(carry[0])
            carry = self._update(carry, slope, step_scale, seen)
        # A minibatch may miss a state, and the next one be sound.
        if int(carry[2]) >= (len(numbers) if self.share < 1 else 1):
            raise DegenerateError("The loss, its gradient or the step is NaN or infinite.")
        return carry[:2]

    def signature(self, parameters: Any) -> str:
        """What the optimiser does on a fixed problem, which tells it from another."""

        def trial(point: Any) -> jax.Array:
            return sum(jnp.sin(leaf + 0.5).sum() for leaf in jax.tree.leaves(point)) + jnp.zeros(())

        def step(carry: Any, _: None) -> Any:
            point, state = carry
            value, gradient = jax.value_and_grad(trial)(point)
            extras = {"value": value, "grad": gradient, "value_fn": trial}
            updates, state = self.optimizer.update(gradient, state, point, **extras)
            return (optax.apply_updates(point, updates), state), optax.tree.norm(updates)

        start = (parameters, self.optimizer.init(parameters))
        return " ".join(f"{norm:.3g}" for norm in jax.lax.scan(step, start, length=50)[1][::7])
