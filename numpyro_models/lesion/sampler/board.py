"""The cohort laid out for a checkerboard sampler: by colour, then in blocks that fit the cache.

A field has shape (2, blocks, rows, width): a colour, a block, a row per term, and the block's
voxels. Blocks are padded with voxels that have no neighbours, no weight and the value 0. With
several devices, each holds a run of blocks of both colours, and the last run ends in empty ones.

A CPU takes the blocks in turn, and a GPU as many at once as its memory allows. The layout is the
same on both, so a checkpoint serves on either.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from numpyro_models.inference import devices
from numpyro_models.inference.devices import AXIS, Split, mesh_of, put
from numpyro_models.lesion.data import Data
from numpyro_models.lesion.sampler.outcomes import LAYERS, Condensed, Whole
from numpyro_models.lesion.sampler.outcomes import column_sums as column_sums
from numpyro_models.lesion.sampler.outcomes import dot as dot
from numpyro_models.lesion.sampler.rule import Rule

BLOCK_OUTCOMES = 2**18  # subjects x voxels in a block
CONDENSED_WIDTH = 1024
GPU_BYTES_PER_OUTCOME = 64  # of its memory, so that the workspace takes a quarter at most
BY_BLOCK, WHOLE = PartitionSpec(None, AXIS), PartitionSpec()


@dataclass(frozen=True, eq=False)
class Board:
    """Arrays on the device; see the module for their layout.

    Attributes:
        x: The standardised design, (subjects, terms).
        outcomes: How the likelihood is summed over the subjects.
        lesions: The field that `outcomes` reads; for `Whole`, it has a row per subject.
        neighbours: A field of six rows: the neighbours' positions, or -1.
        degree: A field of one row: the number of neighbours, and 0 in the padding.
        w: A field of one row: the spatial covariate, or 0.
        position: Where each of the data's voxels is, among colours, blocks and width.
        filled: The number of blocks that hold voxels, which the devices do not change.
        split: The devices, if there are several.
        at_once: The number of blocks that a device takes together.
        has_rule: Whether it is laid out for a condensed likelihood, which only one CPU uses.
    """

    data: Data
    x: jax.Array
    outcomes: Whole | Condensed
    lesions: jax.Array
    neighbours: jax.Array
    degree: jax.Array
    w: jax.Array
    position: jax.Array
    filled: int
    split: Split | None
    at_once: int
    has_rule: bool

    @classmethod
    def of(cls, data: Data, shards: int = 1, rule: Rule | None = None) -> "Board":
        """Lay out `data`, for one device or for `shards` of them.

        With a `rule`, voxels that have about as many lesions share a block.
        """
        graph = data.graph
        subjects = len(data.lesions)
        most = np.bincount(graph.colours).max()
        widest = CONDENSED_WIDTH if rule else max(min(BLOCK_OUTCOMES // subjects, 2048), 64)
        filled = int(-(-most // widest))
        width = -(-most // filled) if most < 16 else -(-most // (16 * filled)) * 16
        blocks = -(-filled // shards) * shards

        def spec(shape: tuple[int, ...]) -> PartitionSpec:
            return BY_BLOCK if len(shape) == 4 and shape[:2] == (2, blocks) else WHOLE

        split = Split(mesh_of(shards), spec) if shards > 1 else None
        rank = np.empty(graph.num_nodes, np.int32)
        for colour in (0, 1):
            own = np.flatnonzero(graph.colours == colour)
            if rule:
                own = own[np.argsort(-data.counts[own] // LAYERS, kind="stable")]
            rank[own] = np.arange(len(own))
        position = graph.colours.astype(np.int32) * blocks * width + rank

        def field(rows: Any, padding: int = 0) -> jax.Array:
            laid = np.full((2 * blocks, len(rows), width), padding, rows.dtype)
            block, place = np.divmod(position, width)
            for i in range(len(rows)):
                laid[block, i, place] = rows[i]
            laid = laid.reshape(2, blocks, len(rows), width)
            return put(laid, split) if split else jax.device_put(laid)

        adjacency = graph.adjacency
        owner = np.repeat(np.arange(graph.num_nodes), graph.degree)
        neighbours = np.full((graph.degree.max(), graph.num_nodes), -1, np.int32)
        neighbours[np.arange(len(owner)) - adjacency.indptr[owner], owner] = position[
            adjacency.indices
        ]
        w = np.zeros(graph.num_nodes) if data.spatial_covariate is None else data.spatial_covariate
        block_bytes = GPU_BYTES_PER_OUTCOME * max(subjects, 256) * int(width)
        at_once = (devices.gpu_memory() or 0) // block_bytes
        outcomes: Whole | Condensed
        if rule and _condenses(rule, shards):
            voxels = np.full(2 * blocks * width, -1)
            voxels[position] = np.arange(graph.num_nodes)
            outcomes, spans = Condensed.of(data, rule, voxels.reshape(-1, width))
            lesions = jnp.asarray(spans.reshape(2, blocks, 1, -1))
        else:
            outcomes, lesions = Whole.of(data), field(data.lesions)
        return cls(
            data,
            jnp.asarray(data.x, np.float32),
            outcomes,
            lesions,
            field(neighbours, -1),
            field(graph.degree[None].astype(np.float32)),
            field(w[None].astype(np.float32)),
            jnp.asarray(position, np.int32),
            filled,
            split,
            max(at_once, 1),
            rule is not None,
        )

    @staticmethod
    def bytes_needed(data: Data, shards: int, rule: Rule | None) -> int:
        """About the most memory that `of` takes for the lesions."""
        if _condenses(rule, shards):
            return int(data.counts.sum()) * (10 + 9 * len(data.terms))
        return 2 * data.lesions.size

    @property
    def inside(self) -> jax.Array:
        """A field of one row: True at voxels, and False in the padding."""
        return self.degree > 0

    @property
    def has_gamma(self) -> bool:
        """Whether the model has a spatial covariate."""
        return self.data.spatial_covariate is not None

    def to_field(self, values: jax.Array) -> jax.Array:
        """The field that holds `values`, which are (rows, voxels) in the data's order."""
        _, blocks, _, width = self.degree.shape
        flat = jnp.zeros((2 * blocks * width, len(values)), np.float32)
        flat = flat.at[self.position].set(values.T.astype(np.float32))
        return flat.reshape(2, blocks, width, -1).mT

    def from_field(self, field: jax.Array) -> jax.Array:
        """A field's values, as (rows, voxels) in the data's order."""
        return by_voxel(field)[self.position].T

    def keys(self, key: jax.Array) -> jax.Array:
        """A field of two keys per block, as raw data."""
        keys = jax.random.key_data(jax.random.split(key, (2, self.filled, 2)))
        return jnp.pad(keys, [(0, 0), (0, self.degree.shape[1] - self.filled), (0, 0), (0, 0)])

    def map_colour(self, function: Callable, colour: Any, fields: Any, *shared: Any) -> Any:
        """`function(block, *shared)` for each block of one colour of `fields`, stacked."""

        def each(fields: Any, colour: Any, *shared: Any) -> Any:
            def visit(i: jax.Array) -> Any:
                return function(jax.tree.map(lambda field: field[colour, i], fields), *shared)

            return self._map(visit, jnp.arange(jax.tree.leaves(fields)[0].shape[1]))

        return self._by_device(each, PartitionSpec(AXIS), fields, colour, *shared)

    def map_blocks(self, function: Callable, fields: Any, *shared: Any) -> Any:
        """`function(block, *shared)` for each block of both colours of `fields`, stacked."""

        def each(fields: Any, *shared: Any) -> Any:
            results = self._map(lambda block: function(block, *shared), _in_a_row(fields))
            return jax.tree.map(lambda rows: rows.reshape(2, -1, *rows.shape[1:]), results)

        return self._by_device(each, BY_BLOCK, fields, *shared)

    def sum_blocks(self, function: Callable, fields: Any, *shared: Any) -> jax.Array:
        """The sum of what `map_blocks` would stack, for results too large to stack."""

        def each(fields: Any, *shared: Any) -> jax.Array:
            flat = _in_a_row(fields)
            if self.at_once > 1:  # a GPU has the room
                return self._map(lambda block: function(block, *shared), flat).sum(0)[None]
            like = jax.eval_shape(function, jax.tree.map(lambda field: field[0], flat), *shared)
            add = lambda total, block: (total + function(block, *shared), None)  # noqa: E731
            return jax.lax.scan(add, jnp.zeros(like.shape, like.dtype), flat)[0][None]

        return self._by_device(each, PartitionSpec(AXIS), fields, *shared).sum(0)

    def _map(self, function: Callable, blocks: Any) -> Any:
        """`function` along the first axis of `blocks`, `at_once` at a time."""
        return jax.lax.map(function, blocks, batch_size=self.at_once if self.at_once > 1 else None)

    def _by_device(self, each: Callable, result: PartitionSpec, fields: Any, *shared: Any) -> Any:
        """`each(fields, *shared)` on every device, for its own blocks and the whole of `shared`."""
        if self.split is None:
            return each(fields, *shared)
        given = BY_BLOCK, *[WHOLE] * len(shared)
        return jax.shard_map(
            each, mesh=self.split.mesh, in_specs=given, out_specs=result, check_vma=False
        )(fields, *shared)

    def inner(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The sum over voxels of a b', for two fields."""
        return total(self.map_blocks(lambda block: dot(block[0], block[1].T), (a, b)))

    def laplacian(self, field: jax.Array) -> jax.Array:
        """(D - W) times each row of a field."""
        return self.degree * field - self.map_blocks(
            neighbour_sum, self.neighbours, by_voxel(field)
        )

    def gram(self, field: jax.Array) -> jax.Array:
        """The sum over edges of d d', where d is the difference between two neighbours' rows.

        It is summed from the differences, block by block, since f' (D - W) f loses them in float32.
        """

        def block(arrays: tuple[jax.Array, jax.Array], rows: jax.Array) -> jax.Array:
            values, neighbours = arrays
            d = jnp.where(neighbours[..., None] >= 0, values.T - _gather(neighbours, rows), 0)
            d = d.reshape(-1, len(values))
            return dot(d.T, d)

        return self.map_colour(block, 0, (field, self.neighbours), by_voxel(field)).sum(0)

    def levels(self, field: jax.Array) -> jax.Array:
        """A field's means over each connected piece of the mask, (pieces, rows)."""
        components = self.data.graph.components
        sizes = np.bincount(components)
        if len(sizes) == 1:
            return self.inner(self.inside.astype(np.float32), field) / sizes[0]
        values = self.from_field(field).T
        mean = values.mean(0)  # taken out first, as the running sums below are in float32
        sums = jax.ops.segment_sum(values - mean, components, len(sizes))
        return mean + sums / sizes[:, None].astype(np.float32)


def _condenses(rule: Rule | None, shards: int) -> bool:
    """Blocks then differ in their work, which suits neither a GPU nor devices that keep in step."""
    return rule is not None and shards == 1 and devices.gpu_memory() is None


def _in_a_row(fields: Any) -> Any:
    return jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), fields)


def by_voxel(field: jax.Array) -> jax.Array:
    """A field as (voxels, rows), so that a voxel is fetched in one piece."""
    return field.mT.reshape(-1, field.shape[-2])


def neighbour_sum(neighbours: jax.Array, rows: jax.Array) -> jax.Array:
    """The sum of each voxel's neighbours in one block, (rows, width), from `by_voxel` rows."""
    parts = [jnp.where(side[:, None] >= 0, _gather(side, rows), 0) for side in neighbours]
    # Transposed by a product: fused into the fetches, a transpose makes them one number at a time.
    return dot(np.eye(rows.shape[1], dtype=np.float32), sum(parts[1:], parts[0]).T)


def _gather(neighbours: jax.Array, rows: jax.Array) -> jax.Array:
    return jnp.take(rows, neighbours, axis=0, mode="clip")


def total(per_block: jax.Array) -> jax.Array:
    """Add up what each block of each colour has summed: short sums keep float32 accurate."""
    return per_block.sum((0, 1))
