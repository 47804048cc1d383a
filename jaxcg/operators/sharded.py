"""A sparse matrix whose rows are split over the devices of a mesh.

Each device owns an equal range of the rows, and an equal range of a vector. Its rows are packed
in two parts: `local` has the columns whose vector entries the device owns, and `remote` has the
others. In a product it receives only the entries that `remote` reads, which are called the halo:

    (A v)[own rows] = local @ v[own columns] + remote @ halo.

All devices run one program, so each array is padded to the same shape on all of them. It is
stored with an extra first axis, which runs over the devices.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcg.core.dtypes import widen
from jaxcg.core.records import record, static
from jaxcg.operators import layouts
from jaxcg.operators.layouts import Blocks, Diagonals, Scattered, Slots

Axes = tuple[Hashable, ...]


@record
class Exchange:
    """A plan by which each device receives the entries that it needs of a split vector.

    In each round, every sender is the same number of devices away from its receiver. A device
    joins its messages after one leading zero, which the padding of a matrix can read.
    """

    sent: Array  # For each position in the joined messages, the entry that this device sends.
    # For each round, its range of positions and its pairs of a sender and a receiver.
    rounds: tuple[tuple[int, int, tuple[tuple[int, int], ...]], ...] = static()
    axes: Axes = static()

    def receive(self, own: Array) -> Array:
        """The entries that this device needs from the others, given its `own` range."""
        messages = [jnp.zeros(1, own.dtype)]
        for start, stop, pairs in self.rounds:
            message = layouts.gather(own, self.sent[start:stop])
            messages.append(lax.ppermute(message, self.axes, pairs))
        return jnp.concatenate(messages)

    def add_back(self, own: Array, received: Array) -> Array:
        """The transpose of `receive`: each entry returns to its owner, and is added to `own`."""
        for start, stop, pairs in self.rounds:
            message = lax.ppermute(received[start:stop], self.axes, [p[::-1] for p in pairs])
            own = layouts.scatter_add(own, self.sent[start:stop], message)
        return own


@record
class Sharded:
    """The layout of a matrix that is split by rows, or of the transpose of such a matrix.

    The user's list of values is split into equal ranges too. A device has a place for each value
    of its own range, followed by one for each value that it receives.
    """

    local: Diagonals | Slots
    remote: Diagonals | Slots
    halo: Exchange
    value_exchange: Exchange
    sharding: NamedSharding = static()
    local_shape: tuple[int, int] = static()
    value_count: int = static()
    is_transposed: bool = static(default=False)

    @property
    def block_shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.local.block_shapes + self.remote.block_shapes

    def multiply(self, blocks: Blocks, places: Array, v: Array) -> Array:
        """The product with a vector, or with several as columns."""
        return self._on_each_device(Sharded._multiply_on_device, (blocks, places), v)

    def _multiply_on_device(self, blocks: Blocks, places: Array, v: Array) -> Array:
        if v.ndim == 2:
            return jax.vmap(functools.partial(self._multiply_on_device, blocks, places), 1, 1)(v)
        blocks = layouts.without_padding_derivative(self, places, blocks)
        count, (height, width) = len(self.local.block_shapes), self.local_shape
        local, remote = blocks[:count], blocks[count:]
        if self.is_transposed:
            halo = _transposed_product(self.remote, remote, v, len(self.halo.sent))
            return self.halo.add_back(_transposed_product(self.local, local, v, width), halo)
        halo = self.halo.receive(v)
        return self.local.multiply(local, v, height) + self.remote.multiply(remote, halo, height)

    @jax.jit
    def fill_blocks(self, places: Array, values: Array) -> Blocks:
        """The blocks that hold `values`. A value moves only to the device that owns its row."""
        devices, size = self._value_ranges
        # On explicit axes, splitting values that are not split would gather their gradient.
        is_replicated = self.is_explicit and not jax.typeof(values).sharding.spec[0]
        is_split = devices * size == self.value_count and not is_replicated

        def on_device(own: Sharded, places: Array, values: Array) -> Blocks:
            if not is_split:
                ranges = jnp.pad(values, (0, devices * size - len(values))).reshape(devices, size)
                values = ranges[lax.axis_index(_row_axes(own.sharding))]
            values = jnp.concatenate([values, own.value_exchange.receive(values)])
            return tuple(x[None] for x in layouts.fill_blocks(own, places, values))

        return self._on_each_device(on_device, (places,), values, split_input=is_split)

    @jax.jit
    def read_values(self, blocks: Blocks, places: Array) -> Array:
        """The values in the user's order. If they cannot be split evenly, every device gets all."""
        (devices, size), axes = self._value_ranges, _row_axes(self.sharding)
        is_split = devices * size == self.value_count

        def on_device(own: Sharded, blocks: Blocks, places: Array) -> Array:
            held = layouts.read_places(blocks, places)
            values = own.value_exchange.add_back(held[:size], held[size:])
            if is_split:
                return values
            ranges = jnp.zeros((devices, size), values.dtype).at[lax.axis_index(axes)].set(values)
            return lax.psum(ranges.ravel()[: own.value_count], axes)

        return self._on_each_device(on_device, (blocks, places), split_output=is_split)

    @jax.jit
    def diagonal(self, blocks: Blocks) -> Array:
        """The diagonal of a square matrix, in working precision. It needs no communication."""

        def on_device(own: Sharded, blocks: Blocks) -> Array:
            total = jnp.zeros(own.local_shape[0], blocks[0].dtype)
            for rows, columns, x in zip(*own.local.coordinates(jnp), blocks, strict=False):
                if x.ndim:  # A scalar is a placeholder.
                    total = layouts.scatter_add(total, rows, jnp.where(rows == columns, x, 0))
            return total

        return self._on_each_device(on_device, (widen(blocks),))

    @property
    def _value_ranges(self) -> tuple[int, int]:
        """The number of ranges of the values, and the size of each."""
        devices = _device_count(self.sharding)
        return devices, _range_size(self.value_count, devices)

    @property
    def is_explicit(self) -> bool:
        return _row_axes(self.sharding)[0] in self._current_mesh().explicit_axes

    def vector_spec(self, v: Array) -> PartitionSpec:
        """The split of the rows, with any explicit split of the columns of v along other axes."""
        axes, columns = _row_axes(self.sharding), jax.typeof(v).sharding.spec[1:]
        return PartitionSpec(axes, *(None if set(_as_axes(x)) & set(axes) else x for x in columns))

    def _current_mesh(self) -> Any:
        """The matrix's mesh, with the axis types that an enclosing transformation has given it."""
        own, current = self.sharding.mesh, jax.sharding.get_abstract_mesh()
        if current.empty:
            return own
        if current.shape != own.shape or set(_row_axes(self.sharding)) & set(current.manual_axes):
            raise ValueError(
                f"This sparse matrix is sharded as {self.sharding}, so it cannot be used under "
                "another mesh, or inside a shard_map over those axes. It needs no shard_map: "
                "use it with whole vectors, on its own mesh."
            )
        return current

    def _on_each_device(
        self,
        function: Callable[..., Any],
        stacked: tuple[Any, ...],
        *vectors: Array,
        split_input: bool = True,
        split_output: bool = True,
    ) -> Any:
        """Calls `function` on each device's part of this layout, of `stacked` and of `vectors`."""
        mesh, whole = self._current_mesh(), PartitionSpec()
        split = self.vector_spec(vectors[0]) if vectors else self.sharding.spec
        vector_spec, arrays = split if split_input else whole, (self, *stacked)
        if self.is_explicit:  # `shard_map` moves arrays by itself only along automatic axes.
            vectors = jax.sharding.reshard(vectors, NamedSharding(mesh, vector_spec))
            arrays = jax.sharding.reshard(arrays, NamedSharding(mesh, self.sharding.spec))

        def on_device(stacked: Any, vectors: Any) -> Any:
            return function(*jax.tree.map(lambda x: x[0], stacked), *vectors)

        # The compiler may split a batch along other automatic axes, so those are left to it. Along
        # other explicit axes it would gather the batch, so then the default names every axis.
        axes = frozenset(_row_axes(self.sharding))
        return jax.shard_map(
            on_device,
            mesh=mesh,
            in_specs=(self.sharding.spec, vector_spec),
            out_specs=split if split_output else whole,
            axis_names=frozenset() if set(mesh.explicit_axes) - axes else axes,
        )(arrays, vectors)

    def __reduce__(self) -> NoReturn:
        refuse_to_store()

    def __deepcopy__(self, memo: Any) -> "Sharded":
        return jax.tree.map(jnp.copy, self)  # The default would call `__reduce__`.


def refuse_to_store(*_: Any) -> NoReturn:
    raise TypeError(
        "A sharded sparse matrix belongs to its devices, so it cannot be pickled or serialised. "
        "Store the matrix that it was made from, and pack that again."
    )


def _transposed_product(layout: Diagonals | Slots, blocks: Blocks, v: Array, rows: int) -> Array:
    if isinstance(layout, Slots):
        return Scattered(layout).multiply(blocks, v, rows)
    blocks, layout, _ = layout.transposed(blocks, jnp.zeros(0, np.int32))
    return layout.multiply(blocks, v, rows)


def pack(
    rows: Any, columns: Any, values: Any, shape: tuple[int, int], sharding: NamedSharding
) -> tuple[Blocks, Sharded, Array]:
    """The blocks, layout and places of a matrix. Without `values`, there are no blocks.

    Every process makes the same plan, and then packs the rows of its own devices only.
    """
    devices, value_count = _device_count(sharding), len(rows)
    height, width = local_shape = shape[0] // devices, shape[1] // devices
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    stored = np.flatnonzero((rows < shape[0]) & (columns < shape[1]))  # JAX pads past the end.
    rows, columns = rows[stored], columns[stored]
    owners = rows // height

    is_remote = columns // width != owners
    halo, halo_columns = _plan_exchange(columns[is_remote], owners[is_remote], width, sharding)
    halo_shape = height, halo.sent.shape[1]
    pack_remote = layouts.packer(rows[is_remote], halo_columns, halo_shape, devices)
    pack_local = layouts.packer(rows[~is_remote], columns[~is_remote] % width, local_shape, devices)

    size = _range_size(value_count, devices)
    moves = stored // size != owners
    value_exchange, received = _plan_exchange(stored[moves], owners[moves], size, sharding)
    positions, position_count = stored % size, size + value_exchange.sent.shape[1]
    positions[moves] = size + received

    def pack_device(device: int) -> tuple[Blocks, Sharded, np.ndarray]:
        (local, local_places), (remote, remote_places) = pack_local(device), pack_remote(device)
        own_halo, own_exchange = jax.tree.map(lambda x: x[device], (halo, value_exchange))
        layout = Sharded(local, remote, own_halo, own_exchange, sharding, local_shape, value_count)
        own = np.flatnonzero(owners == device)
        own = np.append(own[~is_remote[own]], own[is_remote[own]])
        places = np.append(local_places, layouts.place_count(local) + remote_places)
        all_places = layouts.int32_places(layout, position_count, positions[own], places)
        if values is None:
            return (), layout, all_places
        return layouts.fill_blocks_on_host(layout, places, values[stored[own]]), layout, all_places

    indices: Any = sharding.addressable_devices_indices_map((devices,)).values()
    parts = {d: pack_device(d) for d in {index[0].start or 0 for index in indices}}

    def stack(*arrays: np.ndarray) -> Array:
        def part(index: Any) -> np.ndarray:
            return dict(zip(parts, arrays, strict=True))[index[0].start or 0][None]

        return jax.make_array_from_callback((devices, *arrays[0].shape), sharding, part)

    with jax.ensure_compile_time_eval():
        return jax.tree.map(stack, *parts.values())


def _plan_exchange(
    wanted: np.ndarray, receivers: np.ndarray, range_size: int, sharding: NamedSharding
) -> tuple[Exchange, np.ndarray]:
    """A plan that brings entry `wanted[i]` to device `receivers[i]`, and its position there.

    Each device owns `range_size` entries, and sends an entry at most once to each receiver.
    """
    devices = _device_count(sharding)
    distances = (receivers - wanted // range_size) % devices
    # These keys sort the entries by round, then by sender, so that each message is one run.
    keys, inverse = np.unique(distances * devices * range_size + wanted, return_inverse=True)
    message, index = np.divmod(keys, range_size)
    distance, sender = np.divmod(message, devices)
    lengths = np.bincount(message, minlength=devices**2).reshape(devices, devices)
    starts = np.cumsum([1, *lengths.max(axis=1)]).tolist()
    positions = np.take(starts, distance) + np.arange(len(keys)) - np.searchsorted(message, message)
    sent: Any = np.zeros((devices, starts[-1]), np.int32)
    sent[sender, positions] = index

    # `ppermute` numbers the devices along the axes in the mesh's order, not in the given one.
    given, mesh = _row_axes(sharding), sharding.mesh
    axes = tuple(axis for axis in mesh.axis_names if axis in given)
    numbers = np.arange(devices).reshape([mesh.shape[axis] for axis in axes])
    number = numbers.transpose([axes.index(axis) for axis in given]).ravel().tolist()
    rounds = []
    for k in np.unique(distance).tolist():
        pairs = tuple((number[s], number[(s + k) % devices]) for s in np.flatnonzero(lengths[k]))
        rounds.append((starts[k], starts[k + 1], pairs))
    return Exchange(sent, tuple(rounds), axes), positions[inverse]


def as_row_sharding(sharding: Any, shape: tuple[int, ...]) -> NamedSharding:
    """The split of the first axis in `sharding`, checked to suit a matrix of this shape."""
    if not (isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh)):
        raise TypeError(
            "sharding must be the NamedSharding of the vectors, on a mesh of devices, as in "
            f"NamedSharding(mesh, PartitionSpec('x')); got {sharding!r}."
        )
    axes, mesh = _row_axes(sharding), sharding.mesh
    if not axes or not any(set(axes) <= set(x) for x in (mesh.auto_axes, mesh.explicit_axes)):
        raise ValueError(
            "sharding must split the first axis of the vectors, over mesh axes that are all Auto "
            f"or all Explicit; got {sharding}. For a matrix that is not split, leave sharding out."
        )
    devices = _device_count(sharding)
    padded = tuple(_range_size(n, devices) * devices for n in shape)
    if padded != shape:
        raise ValueError(
            f"matrix has shape {shape}, which {devices} devices cannot split evenly. Pad it to "
            f"{padded}, and pad b with zeros. For a square A, use scipy.sparse.block_diag([A, "
            f"scipy.sparse.eye_array({padded[0] - shape[0]})]); for cgls, add empty rows and "
            "columns."
        )
    return NamedSharding(mesh, PartitionSpec(axes))


def _row_axes(sharding: NamedSharding) -> Axes:
    return _as_axes(sharding.spec[0]) if len(sharding.spec) else ()


def _as_axes(entry: Any) -> Axes:
    """The mesh axes that one entry of a `PartitionSpec` names."""
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def _device_count(sharding: NamedSharding) -> int:
    return math.prod(sharding.mesh.shape[axis] for axis in _row_axes(sharding))


def _range_size(count: int, devices: int) -> int:
    return max(-(-count // devices), 1)
