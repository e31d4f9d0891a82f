"""Ready-made modes. Each maps its input to a vector, and leaves derivatives to autodiff."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .._samples.closures import BuiltIn
from .._tensor.arrays import Array, namespace, working_dtype
from .._util.checks import finite_array, whole_number

_LOG_WIDTH_LIMIT = 40.0  # Within e^±40 a width and its square are normal numbers in float32.


class Family(BuiltIn):
    """The base of the built-in modes. Their pytree leaves are arrays, and none has a closure."""

    @abc.abstractmethod
    def __call__(self, t: Float[ArrayLike, "..."]) -> Float[jax.Array, "n"]: ...

    def _scalar(self, t: ArrayLike) -> Float[jax.Array, ""]:
        t = jnp.asarray(t, working_dtype())
        if t.size != 1:
            raise ValueError(
                f"{type(self).__name__} reads one number, but got shape {t.shape}. Give it one "
                "coordinate in `coords`; to evaluate it at many points, use `jax.vmap`."
            )
        return t.reshape(())


def _positive_array(name: str, value: Any) -> Array:
    array = finite_array(name, value)
    if isinstance(array, np.ndarray) and not (array > 0).all():
        raise ValueError(f"`{name}` has the entry {array.min()}. Pass positive numbers.")
    return array


def _with_constant(values: jax.Array, constant: bool) -> jax.Array:
    return jnp.pad(values, (1, 0), constant_values=1) if constant else values


def _places_and_log_widths(name: str, places: Any, widths: Any) -> tuple[jax.Array, jax.Array]:
    places, widths = finite_array(name, places), _positive_array("widths", widths)
    places = places.reshape(1) if places.ndim == 0 else places
    if places.ndim != 1 or places.size == 0 or widths.shape not in ((), (1,), places.shape):
        raise ValueError(
            f"`{name}` has shape {places.shape} and `widths` has shape {widths.shape}. "
            f"Pass a vector of {name}, and one width for all or one for each."
        )
    xp = namespace(widths)
    return jax.device_put(places), jax.device_put(xp.broadcast_to(xp.log(widths), places.shape))


def _widths(log_widths: Float[jax.Array, "n"]) -> Float[jax.Array, "n"]:
    return jnp.exp(jnp.clip(log_widths, -_LOG_WIDTH_LIMIT, _LOG_WIDTH_LIMIT))


class Bumps(Family):
    """Functions with a centre and a width each. The widths are stored as logarithms."""

    centers: Float[jax.Array, "n"]
    log_widths: Float[jax.Array, "n"]
    constant: bool = eqx.field(static=True, default=False, kw_only=True)

    def __init__(self, centers: Any, widths: Any, *, constant: bool = False) -> None:
        self.centers, self.log_widths = _places_and_log_widths("centers", centers, widths)
        self.constant = bool(constant)

    @property
    def widths(self) -> Float[jax.Array, "n"]:
        """The widths, of shape `(n,)`."""
        return _widths(self.log_widths)

    def _profile(self, distances: jax.Array) -> jax.Array:
        return _with_constant(jnp.exp(-0.5 * (distances / self.widths) ** 2), self.constant)


class Gaussians(Bumps):
    """A mode of Gaussians: exp(−(t − c)²/(2w²)) for each centre c and width w.

    Args:
        centers: the n centres, of shape `(n,)`.
        widths: one standard deviation for all, or one for each.
        constant: whether to add the constant 1 as the first function.

    Attributes:
        centers: `(n,)`, trainable by `tg.learn`.
        log_widths: `(n,)`, the logarithms of the widths, also trainable.
        constant: as given.

    Example:
        >>> mode = tg.Gaussians([-1.0, 0.0, 1.0], 1.0, constant=True)
        >>> np.round(np.asarray(mode(0.0)), 3)
        array([1.   , 0.607, 1.   , 0.607])
    """

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[jax.Array, "n"]:
        return self._profile(self._scalar(t) - self.centers)


class PeriodicGaussians(Bumps):
    """A mode of periodic Gaussians, for an angle t in radians.

    The functions are exp(−sin²((t − c)/2)/(2w²)) for each centre c and width w. They are those of
    the paper's section 5.2, whose s is w².

    Args:
        centers: the n centres in radians, of shape `(n,)`.
        widths: one w for all, or one for each. Near its centre, a function is a Gaussian with the
            standard deviation 2w.
        constant: whether to add the constant 1 as the first function.

    Attributes:
        centers: `(n,)`, trainable by `tg.learn`.
        log_widths: `(n,)`, the logarithms of the widths, also trainable.
        constant: as given.

    Example:
        >>> mode = tg.PeriodicGaussians([0.0, np.pi], 0.5)
        >>> np.round(np.asarray(mode(-np.pi)), 3)
        array([0.135, 1.   ])
    """

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[jax.Array, "n"]:
        return self._profile(jnp.sin((self._scalar(t) - self.centers) / 2))


class SoftBins(Family):
    """A mode of n + 1 smooth bins: the smoothed indicator functions of the intervals at n edges.

    The step at the edge c is (1 + tanh((t − c)/w))/2, and a bin is the difference of two steps. The
    bins sum to one and are flat beyond the outer edges, so their combinations can be constant on a
    metastable state. These are the local functions of `autofit`.

    Args:
        edges: the n edges between the bins, in ascending order.
        widths: the width w of the steps, one for all or `(n,)`. About half the distance between
            two edges suits smooth functions.

    Attributes:
        edges: `(n,)`, trainable by `tg.learn`.
        log_widths: `(n,)`, the logarithms of the widths, also trainable.

    Example:
        >>> np.round(np.asarray(tg.SoftBins([-1.0, 1.0], 0.1)(1.0)), 3)
        array([0. , 0.5, 0.5])
    """

    edges: Float[jax.Array, "n"]
    log_widths: Float[jax.Array, "n"]

    def __init__(self, edges: Any, widths: Any) -> None:
        self.edges, self.log_widths = _places_and_log_widths("edges", edges, widths)

    @property
    def widths(self) -> Float[jax.Array, "n"]:
        """The widths, of shape `(n,)`."""
        return _widths(self.log_widths)

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[jax.Array, "n+1"]:
        steps = jnp.tanh((self._scalar(t) - self.edges) / self.widths)
        return (_with_constant(steps, True) - jnp.pad(steps, (0, 1), constant_values=-1)) / 2


class Fourier(Family):
    """A Fourier series, as a mode for a periodic coordinate t.

    The functions are 1, then cos(kωt), and then sin(kωt), for k = 1, …, `order` and ω =
    2π/`period`.

    Args:
        order: the highest harmonic. The mode has 2·`order` + 1 functions.
        period: 2π for radians, and 360 for degrees.

    Example:
        >>> np.round(np.asarray(tg.Fourier(2, period=360)(30.0)), 3)
        array([1.   , 0.866, 0.5  , 0.5  , 0.866])
    """

    order: int = eqx.field(static=True)
    period: float = eqx.field(static=True)

    def __init__(self, order: int, period: float = 2 * math.pi) -> None:
        self.order = whole_number("order", order, 0)
        if _positive_array("period", period).ndim != 0:
            raise ValueError("`period` is an array. Pass one number.")
        self.period = float(period)

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[jax.Array, "n"]:
        phases = self._scalar(t) * (2 * math.pi / self.period) * jnp.arange(1.0, self.order + 1)
        return _with_constant(jnp.concatenate([jnp.cos(phases), jnp.sin(phases)]), True)


class Monomials(Family):
    """A mode of the powers 1, t, …, t^degree.

    High powers are nearly linearly dependent. `Legendre` spans the same functions, and is better
    conditioned.

    Args:
        degree: the highest power.

    Example:
        >>> tg.Monomials(3)(2.0).tolist()
        [1.0, 2.0, 4.0, 8.0]
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int) -> None:
        self.degree = whole_number("degree", degree, 0)

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[jax.Array, "n"]:
        t = self._scalar(t)
        return jnp.stack([t**power for power in range(self.degree + 1)])


class Legendre(Family):
    """A mode of the Legendre polynomials up to `degree`, with `domain` mapped to [−1, 1].

    Args:
        degree: the highest degree.
        domain: `(low, high)`, which should hold the samples. Beyond it the polynomials grow fast.

    Example:
        >>> tg.Legendre(2, domain=(0, 4))(3.0).tolist()
        [1.0, 0.5, -0.125]
    """

    degree: int = eqx.field(static=True)
    domain: tuple[float, float] = eqx.field(static=True)

    def __init__(self, degree: int, domain: tuple[float, float] = (-1.0, 1.0)) -> None:
        self.degree = whole_number("degree", degree, 0)
        ends = finite_array("domain", domain)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(f"`domain` is {domain!r}. Pass (low, high) with low < high.")
        self.domain = (float(domain[0]), float(domain[1]))

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[jax.Array, "n"]:
        low, high = self.domain
        t = (2 * self._scalar(t) - low - high) / (high - low)

        def bonnet(pair: Any, k: jax.Array) -> Any:
            before, last = pair
            return (last, ((2 * k + 1) * t * last - k * before) / (k + 1)), last

        start = (jnp.zeros_like(t), jnp.ones_like(t))
        return jax.lax.scan(bonnet, start, jnp.arange(self.degree + 1, dtype=t.dtype))[1]


class BSplines(Family):
    """A mode of the len(knots) + degree − 1 B-splines on these knots, clamped at both ends.

    The splines sum to one. Beyond the end knots, the outer polynomials are continued, as in SciPy.

    Args:
        knots: two or more breakpoints, in ascending order. End knots may be given once or repeated.
            A repeated inner knot lowers the smoothness there.
        degree: the degree of the polynomial pieces. The general estimator needs at least 2.

    Example:
        >>> tg.BSplines([0, 1, 2], degree=2)(0.5).tolist()
        [0.25, 0.625, 0.125, 0.0]
    """

    knots: tuple[float, ...] = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    def __init__(self, knots: Any, degree: int = 3) -> None:
        self.degree = whole_number("degree", degree, 1)
        finite_array("knots", knots)
        given = np.asarray(knots, float)
        if given.ndim != 1 or given.size < 2 or (np.diff(given) < 0).any() or np.ptp(given) == 0:
            raise ValueError("`knots` is not an increasing vector. Pass two or more, sorted.")
        inner = given[(given > given[0]) & (given < given[-1])]
        if np.unique(inner, return_counts=True)[1].max(initial=0) > self.degree:
            raise ValueError(
                "`knots` repeats a value more than `degree` times, which makes the splines jump. "
                "Remove the repeats."
            )
        self.knots = (float(given[0]), *inner.tolist(), float(given[-1]))

    def __call__(self, t: Float[ArrayLike, ""]) -> Float[jax.Array, "n"]:
        t = self._scalar(t)
        knots = np.pad(self.knots, self.degree, mode="edge")
        # The outer intervals reach to infinity.
        edges = np.where(knots == knots[0], -np.inf, np.where(knots == knots[-1], np.inf, knots))
        values = ((edges[:-1] <= t) & (t < edges[1:])).astype(t.dtype)
        for k in range(1, self.degree + 1):  # Cox and de Boor's recursion
            spans = knots[k:] - knots[:-k]
            rising = (t - knots[:-k]) / np.where(spans > 0, spans, np.inf)
            values = (rising * values)[:-1] + ((1 - rising) * values)[1:]
        return jnp.asarray(values)


class RandomFourier(Family):
    """A mode of n random Fourier features √(2/n)·cos(ω·t + φ) of a Gaussian kernel.

    The inner product of the features at t and t′ tends to exp(−|t − t′|²/(2·bandwidth²)).

    Args:
        n_features: the number n of features.
        bandwidth: the kernel's width: one number, or one for each of `dim` coordinates.
        key: a JAX random key, from which the frequencies ω and the phases φ are drawn.
        dim: the number of coordinates that the mode depends on. With 1 it also takes a scalar.
        constant: whether to add the constant 1 as the first function.

    Attributes:
        frequencies: `(n, dim)`, trainable by `tg.learn`.
        phases: `(n,)`, also trainable.
        constant: as given.

    Example:
        The kernel is exp(−½) ≈ 0.6 at a distance of one bandwidth.

        >>> mode = tg.RandomFourier(5000, key=jax.random.key(0), dim=2)
        >>> round(float(mode(jnp.zeros(2)) @ mode(jnp.array([1.0, 0.0]))), 1)
        0.6
    """

    frequencies: Float[jax.Array, "n dim"]
    phases: Float[jax.Array, "n"]
    constant: bool = eqx.field(static=True)

    def __init__(
        self,
        n_features: int,
        bandwidth: Any = 1.0,
        *,
        key: PRNGKeyArray,
        dim: int = 1,
        constant: bool = False,
    ) -> None:
        shape = (whole_number("n_features", n_features, 1), whole_number("dim", dim, 1))
        bandwidth = _positive_array("bandwidth", bandwidth)
        if bandwidth.shape not in ((), (dim,)):
            raise ValueError(
                f"`bandwidth` has shape {bandwidth.shape}. Pass one number, or `dim` = {dim}."
            )
        first, second = jax.random.split(key)
        self.frequencies = jax.random.normal(first, shape) / bandwidth.reshape(1, -1)
        self.phases = jax.random.uniform(second, shape[:1], maxval=2 * math.pi)
        self.constant = bool(constant)

    def __call__(self, t: Float[ArrayLike, "..."]) -> Float[jax.Array, "n"]:
        n, dim = self.frequencies.shape
        t = jnp.asarray(t).reshape(1, -1)
        if t.size != dim:
            raise ValueError(
                f"RandomFourier was made with dim={dim}, but reads {t.size} coordinates. "
                f"Pass dim={t.size}."
            )
        waves = jnp.cos((self.frequencies * t).sum(axis=1) + self.phases)
        return _with_constant(math.sqrt(2 / n) * waves, self.constant)
