"""The sections of a Gmsh file that hold nodes and elements, in the formats 2 and 4."""

from typing import NamedTuple

import numpy as np

from fastpix._base import limits
from fastpix._base.types import Floats, Ints
from fastpix.files.meshes.formats.gmsh_sections import Binary, Numbers
from fastpix.files.meshes.groups import Block

PhysicalTags = dict[tuple[int, int], list[int]]  # of each (dimension, entity)

_ORDERS = {  # a shape's element types by order, and the number of nodes if an edge has n
    "line": ([1, 8, 26, 27, 28, *range(62, 67)], lambda n: n),
    "triangle": ([2, 9, 21, 23, 25, *range(42, 47)], lambda n: n * (n + 1) // 2),
    "quad": ([3, 10, 36, 37, 38, *range(47, 52)], lambda n: n**2),
    "tetra": ([4, 11, 29, 30, 31, *range(71, 76)], lambda n: n * (n + 1) * (n + 2) // 6),
    "hexahedron": ([5, 12, *range(92, 99)], lambda n: n**3),
    "wedge": ([6, 13, 90, 91, *range(106, 111)], lambda n: n * n * (n + 1) // 2),
    "pyramid": ([7, 14, *range(118, 125)], lambda n: n * (n + 1) * (2 * n + 1) // 6),
}
_TYPES = {  # each type's shape and number of nodes: the point, and elements with no nodes inside their faces
    15: ("vertex", 1),
    16: ("quad", 8),
    17: ("hexahedron", 20),
    18: ("wedge", 15),
    19: ("pyramid", 13),
}
for _shape, (_types, _count_of_nodes) in _ORDERS.items():
    for _per_edge, _type in enumerate(_types, 2):
        _TYPES[_type] = (_shape, _count_of_nodes(_per_edge))


class Nodes(NamedTuple):
    tags: Ints  # (P,), by which elements refer to them
    points: Floats  # (P, 3)


class Elements(NamedTuple):
    block: Block  # with the tags of nodes, and the physical tags
    entities: Ints  # (k,), the parts of the drawing that they mesh


def _shape_and_nodes(element_type: int) -> tuple[str, int]:
    if element_type not in _TYPES:
        raise ValueError(f"it holds elements of Gmsh's type {element_type}: mesh with -order 1 or 2")
    return _TYPES[element_type]


def _counted(name: str, body: bytes, binary: Binary | None) -> tuple[int, Numbers]:
    """Format 2 gives a section's count as text, even in binary files."""
    line, _, rest = body.lstrip().partition(b"\n")
    head = Numbers(name, line, binary=None)
    count = head.count()
    head.finish()
    return count, Numbers(name, rest, binary)


def nodes_2(body: bytes, binary: Binary | None) -> Nodes:
    count, numbers = _counted("Nodes", body, binary)
    nodes = _node_rows(numbers, count, 3)
    numbers.finish()
    return nodes


def _node_rows(numbers: Numbers, count: int, width: int) -> Nodes:
    """Rows of a tag and `width` coordinates."""
    if numbers.binary:
        row = np.dtype([("tag", numbers.binary.integer), ("x", numbers.binary.real, width)])
        records = numbers.raw(count, row.itemsize).view(row)
        return Nodes(numbers.whole(records["tag"]), records["x"][:, :3])
    rows = numbers.raw(count, 1 + width).reshape(count, 1 + width)
    return Nodes(numbers.whole(rows[:, 0]), rows[:, 1:4])


class _ElementRun(NamedTuple):
    """Elements of format 2 that have one type and one number of tags. Each row ends in its tags and nodes."""

    shape: str
    n_tags: int
    n_nodes: int
    rows: Ints
    size: int  # of the run in the section, in numbers


def elements_2(body: bytes, binary: Binary | None) -> list[Elements]:
    remaining, numbers = _counted("Elements", body, binary)
    values = numbers.integers(len(numbers.data) // (4 if binary else 1))
    numbers.finish()
    elements = []
    while remaining > 0 and len(values) >= 3:
        run = _binary_run(values) if binary else _text_run(values)
        if run is None:
            break
        block = Block(run.shape, run.rows[:, -run.n_nodes :], _tag_column(run, 0))
        elements.append(Elements(block, entities=_tag_column(run, 1)))
        values = values[run.size :]
        remaining -= len(run.rows)
    if remaining or len(values):
        raise numbers.damaged("does not hold the elements that it declares")
    return elements


def _text_run(values: Ints) -> _ElementRun | None:
    """A row is number, type, count of tags, tags and nodes. None if the first row is not whole."""
    _, element_type, n_tags = values[:3].tolist()
    shape, n_nodes = _shape_and_nodes(element_type)
    width = 3 + n_tags + n_nodes
    if n_tags < 0 or width > len(values):
        return None
    rows = _like_rows(values, width, slice(1, 3))
    return _ElementRun(shape, n_tags, n_nodes, rows, rows.size)


def _binary_run(values: Ints) -> _ElementRun | None:
    """A header of type, count and count of tags precedes `count` rows of number, tags and nodes."""
    element_type, count, n_tags = values[:3].tolist()
    shape, n_nodes = _shape_and_nodes(element_type)
    width = 1 + n_tags + n_nodes
    if n_tags < 0 or count < 0 or 3 + max(count, 1) * width > len(values):
        return None
    if count == 1:  # Gmsh gives each element a header of its own, which then counts as a part of its row
        rows = _like_rows(values, 3 + width, slice(0, 3))
        return _ElementRun(shape, n_tags, n_nodes, rows, rows.size)
    rows = values[3 : 3 + count * width].reshape(count, width)
    return _ElementRun(shape, n_tags, n_nodes, rows, 3 + rows.size)


def _like_rows(values: Ints, width: int, key: slice) -> Ints:
    """The leading rows of `width` values that agree with the first in the columns `key`."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    checked = 1
    while checked < len(rows):  # in growing steps, so that a short run costs little
        differs = (rows[checked : 4 * checked, key] != rows[0, key]).any(axis=1)
        if differs.any():
            return rows[: checked + int(differs.argmax())]
        checked *= 4
    return rows


def _tag_column(run: _ElementRun, k: int) -> Ints:
    """Tag 0 is the physical group, and tag 1 the entity. A sign is only an orientation."""
    if k >= run.n_tags:
        return np.zeros(len(run.rows), np.int64)
    return np.abs(run.rows[:, k - run.n_tags - run.n_nodes])


def physical_tags_4(numbers: Numbers, version: float) -> PhysicalTags:
    """The section $Entities. A tag's sign is only an orientation."""
    physical = {}
    counts = [numbers.count() for _ in range(4)]
    for dim, count in enumerate(counts):
        for _ in range(count):
            entity = int(numbers.integers(1)[0])
            has_box = dim > 0 or version == 4.0
            numbers.reals(6 if has_box else 3)
            physical[dim, entity] = np.abs(numbers.integers(numbers.count())).tolist()
            if dim > 0:
                numbers.integers(numbers.count())  # the entities that bound it
    numbers.finish()
    return physical


class _BlockHead(NamedTuple):
    dim: int
    entity: int
    kind: int  # the type of elements, or whether nodes have parameters
    size: int


def _section_head(numbers: Numbers, version: float) -> tuple[int, int]:
    """The numbers of blocks and of their entries."""
    n_blocks = numbers.count()
    total = numbers.count()
    if version > 4.0:  # the lowest and the highest tag
        numbers.count()
        numbers.count()
    return n_blocks, total


def _block_head(numbers: Numbers, version: float) -> _BlockHead:
    if version == 4.0:
        entity, dim, kind = numbers.integers(3).tolist()
    else:
        dim, entity, kind = numbers.integers(3).tolist()
    if not 0 <= dim <= 3:
        raise numbers.damaged(f"has a block of dimension {dim}")
    return _BlockHead(dim, entity, kind, numbers.count())


def nodes_4(numbers: Numbers, version: float) -> Nodes:
    n_blocks, total = _section_head(numbers, version)
    tags = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(n_blocks):
        head = _block_head(numbers, version)
        width = 3 + head.dim if head.kind else 3
        if version == 4.0:
            nodes = _node_rows(numbers, head.size, width)
            tags.append(nodes.tags)
            points.append(nodes.points)
        else:
            tags.append(numbers.sizes(head.size))
            points.append(numbers.reals(head.size * width).reshape(head.size, width)[:, :3])
    numbers.finish()
    present = sum(map(len, tags))
    if present != total:
        raise numbers.damaged(f"declares {total:,} nodes but holds {present:,}")
    return Nodes(np.concatenate(tags), np.concatenate(points))


def elements_4(numbers: Numbers, physical: PhysicalTags, version: float) -> list[Elements]:
    """The elements of an entity come once for each of its physical groups."""
    n_blocks, total = _section_head(numbers, version)
    take = numbers.integers if version == 4.0 else numbers.sizes
    elements = []
    present = 0
    memory = 0
    for _ in range(n_blocks):
        head = _block_head(numbers, version)
        shape, n_nodes = _shape_and_nodes(head.kind)
        rows = take(head.size * (1 + n_nodes)).reshape(head.size, 1 + n_nodes)
        if physical and (head.dim, head.entity) not in physical:
            raise numbers.damaged(f"refers to entity {head.entity} of dimension {head.dim}, which is missing")
        tags = physical.get((head.dim, head.entity)) or [0]
        present += head.size
        memory += len(tags) * (500 + 32 * rows.size)
        if len(tags) > 1:
            limits.require_memory(memory, "reading the physical groups", "use fewer that overlap")
        for tag in tags:
            block = Block(shape, rows[:, 1:], np.full(head.size, tag))
            elements.append(Elements(block, entities=np.full(head.size, head.entity)))
    numbers.finish()
    if present != total:
        raise numbers.damaged(f"declares {total:,} elements but holds {present:,}")
    return elements
