"""A posterior together with the compiled functions that evaluate it, called from NumPy."""

from functools import cached_property

import jax
import numpy as np

from skrel._typing import Floats
from skrel.inference._compiler import compiled
from skrel.inference._kernel import BATCH, Settings, Stretch, likelihood_batch, run_stretch
from skrel.inference._metropolis import Proposals, run_rounds
from skrel.inference._moves import COMPONENTS, Mixture
from skrel.inference._target import Point, Structure, Target
from skrel.inference._transport import Geometry, Sites


class Problem:
    """Owns JAX's 64-bit mode, which is set per thread and per call, so nothing global changes."""

    def __init__(self, structure: Structure, target: Target) -> None:
        self.structure = structure
        self.target = target
        small = sum(np.size(leaf) for leaf in jax.tree.leaves(target.data)) < 3000
        self._likelihood = compiled(likelihood_batch, small)
        self._run = compiled(run_stretch, small)
        self._walk = compiled(run_rounds, small)

    @cached_property
    def _on_device(self) -> Target:
        with jax.enable_x64(True):
            return jax.device_put(self.target)

    def likelihood(self, shared: Floats, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """Each group's log-likelihood, and both gradients, at points along the first axis."""
        parts = []
        with jax.enable_x64(True):
            for start in range(0, len(theta), BATCH):
                rows = np.minimum(np.arange(start, start + BATCH), len(theta) - 1)
                data = self._on_device.data
                parts.append(self._likelihood(self.structure, data, shared[rows], theta[rows]))
            values, by_shared, by_theta = (
                np.concatenate([np.asarray(array) for array in part])[: len(theta)]
                for part in zip(*parts, strict=True)
            )
        return values, by_shared, by_theta

    def compile_ahead(self, n_groups: int, size: int) -> None:
        """Take no draws from stand-ins of the right shapes, which compiles the sampler."""
        n_shared = len(self.target.prior.shared_mean)
        index = self.structure.spread_index
        n_top = n_shared + len(index) + len(set(index))
        ones = np.ones((n_groups, size))
        blocks = np.tile(np.eye(size), (n_groups, 1, 1))
        slopes = np.zeros((n_groups, n_shared + size - 1))
        sites = Sites(
            blocks, ones, np.zeros((n_groups, size, n_shared)), ones[:, 0], ones[:, 0], slopes
        )
        geometry = Geometry(
            sites, ones[0], ones[0], ones[0], np.zeros(n_top), np.eye(n_top), ones, ones
        )
        shapes = [(n_groups, COMPONENTS, *[size] * rank) for rank in (0, 0, 1, 2, 2)]
        mixture = Mixture(*map(np.ones, shapes)) if self.structure.sweeps else None
        idle = Settings(np.int64(0), draws=0, thin=1, step_size=0.1, target_accept=0.0, max_depth=1)
        self.run(geometry, mixture, np.zeros(n_top + ones.size), idle)

    def run(
        self, geometry: Geometry, mixture: Mixture | None, position: Floats, settings: Settings
    ) -> Stretch:
        """Advance one chain."""
        with jax.enable_x64(True):
            result = self._run(
                self.structure, self._on_device, geometry, mixture, position, settings
            )
            result = Stretch(*map(np.asarray, result))
        kept = slice(settings.draws)
        return result._replace(positions=result.positions[kept], statistics=result.statistics[kept])

    def walk(self, proposals: Proposals, point: Point, seed: int, draws: int, thin: int) -> Point:
        """Advance one chain without gradients."""
        with jax.enable_x64(True):
            kept = self._walk(self.structure, self._on_device, proposals, point, seed, draws, thin)
            return Point(*(np.asarray(array)[:draws] for array in kept))
