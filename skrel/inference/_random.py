"""A light random number generator for the compiled sampler.

NUTS splits its key at every leapfrog step. With JAX's default cipher a small model takes half as
long again to compile. This is the SplitMix64 mixing function (Steele, Lea and Flood 2014) used the
same way: a key's n-th output is mix(key + n * golden ratio).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl

from skrel._typing import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


def _outputs(key: Array, counter: Array) -> Array:
    state = (key[0].astype(np.uint64) << _HALF) | key[1].astype(np.uint64)
    z = state + (counter + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _as_key(word: Array) -> Array:
    return (word[..., None] >> np.array([32, 0], dtype=np.uint64)).astype(np.uint32)


def _counter(shape: tuple[int, ...]) -> Array:
    return jax.lax.iota(np.uint64, math.prod(shape)).reshape(shape)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    return (_outputs(key, _counter(shape)) >> np.uint64(64 - width)).astype(f"uint{width}")


_SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_key(seed.astype(np.uint64)),
    split=lambda key, shape: _as_key(_outputs(key, _counter(shape))),
    random_bits=_bits,
    fold_in=lambda key, data: _as_key(_outputs(key, jnp.asarray(data, dtype=np.uint64))),
    name="skrel_splitmix64",
    tag="smx",
)


def make_key(seed: Array) -> Array:
    """A JAX key from a well-mixed 64-bit seed. Needs JAX's 64-bit mode."""
    return jax.random.wrap_key_data(_as_key(seed.astype(np.uint64)), impl=_SPLITMIX)  # type: ignore[arg-type]
