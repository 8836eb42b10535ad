import base64
import re
import struct
import sys
import zlib
from xml.etree import ElementTree

import numpy as np
import pytest
from mutations import fuzz

import fastpix as fp

meshio = pytest.importorskip("meshio")

TEXT = """<VTKFile type="UnstructuredGrid" version="0.1"><UnstructuredGrid>
<Piece NumberOfPoints="4" NumberOfCells="3">
<Points><DataArray type="Float64" NumberOfComponents="3">0 0 2 1 0 2 1 1 2 0 1 2</DataArray></Points>
<Cells><DataArray type="Int32" Name="connectivity">0 1 0 1 2 0 2 3</DataArray>
<DataArray type="Int32" Name="offsets">2 5 8</DataArray>
<DataArray type="UInt8" Name="types">3 5 5</DataArray></Cells>
<CellData><DataArray type="Int32" Name="gmsh:physical">1 1 2</DataArray></CellData>
</Piece></UnstructuredGrid></VTKFile>"""


@pytest.fixture
def path(tmp_path, warm):
    return tmp_path / "a.vtu"


def labelled(base):
    regions = {'σ <"&> b': [1, 0], "none": []}
    boundaries = {"E10": base.boundaries["left"], "E2": base.boundaries["right"], "none": []}
    return fp.Mesh(base.points, base.cells, base.pixels, regions, boundaries, {"a: b": [3, 1], "none": []})


def content(mesh):
    groups = [*mesh.regions.items(), *mesh.boundaries.items(), *mesh.named_points.items()]
    return mesh.points.tolist(), mesh.cells.tolist(), [(name, array.tolist()) for name, array in groups]


def with_raw_arrays(written, packed):
    """A file of `write_vtu` in ParaView's data mode Appended."""
    root, data = ElementTree.fromstring(written), b""
    for array in root.iter("DataArray"):
        text = array.text.strip()
        header, block = base64.b64decode(text[:44]) or bytes(24), base64.b64decode(text[44:])
        plain = zlib.decompress(block) if block else b""
        array.attrib.update(format="appended", offset=str(len(data)))
        array.text = None
        data += header + block if packed else struct.pack("<Q", len(plain)) + plain
    if not packed:
        del root.attrib["compressor"]
    tail = b'<AppendedData encoding="raw">\n_' + data + b"\n</AppendedData></VTKFile>"
    return ElementTree.tostring(root).replace(b"</VTKFile>", tail)


@pytest.mark.parametrize("base", [fp.rectangle(4, 2, pixels=(2, 2)), fp.box(18, 18, 18, pixels=(2, 1, 1))])
def test_round_trip(path, base):
    mesh, rng = labelled(base), np.random.default_rng(0)
    sigma, u = rng.random(mesh.n_pixels), rng.random((len(mesh.points), 5))
    fp.write_vtu(path, mesh, pixels={"σ & co": sigma}, fields={"u": u})
    back, grid = fp.read_mesh(path), meshio.vtu.read(path)
    assert content(back) == content(mesh)
    assert back.electrodes == ("E2", "E10") and back.n_pixels == len(mesh.cells)
    assert np.array_equal(grid.cell_data["σ & co"][0], sigma[mesh.pixels])
    assert np.array_equal(grid.cell_data["pixel"][0], mesh.pixels)
    assert np.array_equal(grid.point_data["u"], u)


@pytest.mark.parametrize("packed", [False, True])
def test_raw_appended_arrays_keep_their_names(path, packed):
    # Many arrays of one size: an offset into the raw data soon equals one into their base64 form.
    base = fp.rectangle(20, 1)
    electrodes = {f"E{k}": [facet] for k, facet in enumerate(base.boundaries["top"])}
    mesh = fp.Mesh(base.points, base.cells, regions={"none": []}, boundaries=electrodes)
    fp.write_vtu(path, mesh)
    path.write_bytes(with_raw_arrays(path.read_bytes(), packed))
    assert content(fp.read_mesh(path)) == content(mesh)


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(("header_type", "word"), [("UInt32", "<I"), ("UInt64", "<Q")])
def test_a_binary_header_may_be_encoded_apart(path, header_type, word, apart):
    path.write_text(TEXT)
    expected = content(fp.read_mesh(path))
    root = ElementTree.fromstring(TEXT)
    root.set("header_type", header_type)
    for array in root.iter("DataArray"):
        data = np.array(array.text.split(), array.get("type").lower()).tobytes()
        header = struct.pack(word, len(data))
        parts = [header, data] if apart else [header + data]
        array.set("format", "binary")
        array.text = "\n  " + "".join(base64.b64encode(part).decode() for part in parts) + "\n"
    path.write_bytes(ElementTree.tostring(root))
    assert content(fp.read_mesh(path)) == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_physical_tags_become_groups(path, encoding):
    path.write_text(TEXT, encoding)
    points, cells, groups = content(fp.read_mesh(path))
    assert points == [[0, 0], [1, 0], [1, 1], [0, 1]] and cells == [[0, 1, 2], [0, 2, 3]]
    assert groups == [("region1", [0]), ("region2", [1]), ("boundary1", [[0, 1]])]


def test_vectors_per_cell_and_complex_arrays(path):
    mesh, rng = fp.rectangle(2, 1, pixels=(2, 1)), np.random.default_rng(0)
    J, u = rng.random((4, 2)) + 1j * rng.random((4, 2)), rng.random(6) * 1j
    fp.write_vtu(path, mesh, pixels={"s": [1, 2 + 3j], "K": J.real}, fields={"u": u}, cells={"J": J})
    grid = meshio.vtu.read(path)
    got = {name: values[0] for name, values in grid.cell_data.items()}
    assert np.array_equal(got["J_real"] + 1j * got["J_imag"], np.column_stack([J, np.zeros(4)]))
    assert np.array_equal(got["K"], got["J_real"]) and np.array_equal(got["s_imag"], 3 * mesh.pixels)
    assert np.array_equal(grid.point_data["u_real"] + 1j * grid.point_data["u_imag"], u)
    fp.write_vtu(path, mesh.with_pixels([3, 2, 1, 0]), pixels={"a": range(4)}, cells={"b": range(4)})
    assert [meshio.vtu.read(path).cell_data[k][0].tolist() for k in "ab"] == [[3, 2, 1, 0], [0, 1, 2, 3]]


def test_a_current_density(path):
    bar = fp.rectangle(4, 2, size=(2, 1), pixels=(2, 1))
    mesh = fp.Mesh(
        bar.points,
        bar.cells,
        bar.pixels,
        boundaries={"E1": bar.boundaries["left"], "E2": bar.boundaries["right"]},
    )
    sigma = np.array([1.0, 4.0])
    gradient = fp.eit(mesh, z=0.1, currents=[[1, -1]], solver="scipy").at(sigma).gradients()[0]
    fp.write_vtu(path, mesh, cells={"J": -sigma[mesh.pixels, None] * gradient})
    assert np.allclose(meshio.vtu.read(path).cell_data["J"][0], [1, 0, 0])


def test_arrays_that_no_mesh_needs_are_passed_over(path):
    note = '<Array type="String" Name="note" NumberOfTuples="1" format="ascii">104 105 0</Array>'
    bits = '<DataArray type="Bit" Name="on">1 0 1</DataArray><DataArray type="Float32" Name="u">1</DataArray>'
    text = TEXT.replace("<Piece", f"<FieldData>{note}</FieldData><Piece").replace('"0.1"', '"2.2"')
    path.write_text(text.replace("<CellData>", f"<PointData>{bits}</PointData><CellData>{note}{bits}"))
    assert list(fp.read_mesh(path).regions) == ["region1", "region2"]


def test_an_empty_group_as_vtk_writes_it(path):
    fp.write_vtu(path, mesh := labelled(fp.rectangle(1, 1)))
    header = base64.b64encode(struct.pack("<3Q", 0, 32768, 0))
    path.write_bytes(path.read_bytes().replace(b'"ascii"> <', b'"binary">' + header + b"<"))
    assert content(fp.read_mesh(path)) == content(mesh)


def test_pixels_and_polyhedra(path):
    text = (
        TEXT.replace("0 1 0 1 2 0 2 3", "0 0 1 0 1 3 2").replace("2 5 8", "1 3 7").replace("3 5 5", "1 3 8")
    )
    path.write_text(text)
    assert fp.read_mesh(path).volumes.tolist() == [0.5, 0.5]
    # A cube under a pyramid, with faces that turn either way.
    points = [[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]] + [[0, 0, 4]]
    cube = [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
    roof = [[5, 6, 7, 4], [4, 5, 8], [5, 6, 8], [6, 7, 8], [7, 4, 8]]
    cells = [("polyhedron8", [list(map(np.array, cube))]), ("polyhedron5", [list(map(np.array, roof))])]
    meshio.vtu.write(path, meshio.Mesh(np.array(points, float), cells, cell_data={"material": [[1], [2]]}))
    mesh = fp.read_mesh(path)
    assert np.allclose(np.bincount(mesh.pixels, mesh.volumes), [1, 1]) and len(mesh._outer_facets) == 14
    assert mesh.centroids[mesh.regions["region2"], 2].min() > 1


def test_materials_count_in_a_file_without_stored_regions(path):
    for mesh, names in [(fp.rectangle(1, 1), ["region4", "region5"]), (labelled(fp.rectangle(1, 1)), None)]:
        fp.write_vtu(path, mesh, cells={"material": [4, 5]})
        assert list(fp.read_mesh(path).regions) == (names or list(mesh.regions))


def test_stored_groups_are_dropped_when_the_cells_have_changed(path):
    mesh = labelled(fp.rectangle(2, 2))
    fp.write_vtu(path, mesh)
    stored = re.search(rb"<FieldData>.*</FieldData>", path.read_bytes(), re.DOTALL)[0]
    fp.write_vtu(path, fp.Mesh(mesh.points, mesh.cells[::-1]))
    path.write_bytes(re.sub(rb"(?s)<FieldData>.*</FieldData>", stored, path.read_bytes()))
    with pytest.warns(UserWarning, match="cells have changed"):
        assert not fp.read_mesh(path).regions


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("<html/>", "not a VTK XML file"),
        (TEXT[:-30], "truncated"),
        (TEXT.replace("3 5 5", "3 5 15"), "penta_prism.*Tetrahedralize"),
        (TEXT.replace('"UnstructuredGrid"', '"PolyData"'), "'PolyData'.*Clean to Grid"),
        (TEXT.replace("version", 'compressor="vtkLZ4DataCompressor" version'), "LZ4"),
        (TEXT.replace("3 5 5", "3 5 7").replace("2 5 8", "2 5 2000000000"), "damaged"),
        (TEXT.replace("3 5 5", "3 5 99"), "does not know"),
        (TEXT.replace('Points="4"', 'Points="4000000000000"'), "declares 4,000,000,000,000 points"),
        (TEXT.replace('Points="4"', 'Points="5"'), "meshio.*fails on it"),
        (TEXT.replace("0 2 3<", "0 2 -1<"), "is -1"),
        (re.sub(r"(?s)<Piece.*</Piece>", r"\g<0>\g<0>", TEXT), "2 pieces"),
    ],
    ids=lambda value: value[:25],
)
def test_unusable_files_say_why(path, text, message):
    path.write_text(text)
    with pytest.raises(ValueError, match=message):
        fp.read_mesh(path)


def test_missing_extra_is_named(path, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    fp.write_vtu(path, fp.rectangle(1, 1))
    with pytest.raises(ImportError, match=r"\[io\]"):
        fp.read_mesh(path)


def test_a_refused_write_leaves_the_old_file(path):
    mesh = fp.rectangle(1, 1)
    path.write_text("old")
    for arguments, error, message in [
        ({"pixels": {"s": [1, 2, 3]}}, ValueError, r"per pixel, shape \(2,\)"),
        ({"fields": {"u": np.ones((3, 4))}}, ValueError, "transpose"),
        ({"fields": {"u": 1j * np.ones(4), "u_real": np.ones(4)}}, ValueError, "'u_real': rename"),
        ({"cells": {"J": np.ones((3, 2, 2))}}, ValueError, "per cell.*own name"),
        ({"cells": {"s": [1, 2]}, "pixels": {"s": [1, 2]}}, ValueError, "in both"),
        ({"pixels": np.ones(2)}, TypeError, "dict"),
        ({"pixels": {"a\0": [1, 2]}}, ValueError, "rename"),
    ]:
        with pytest.raises(error, match=message):
            fp.write_vtu(path, mesh, **arguments)
    with pytest.raises(ValueError, match=r"end in \.vtu"):
        fp.write_vtu(path.with_suffix(".vtk"), mesh)
    assert list(path.parent.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.parametrize("form", ["text", "binary", "raw", "packed"])
def test_mutants_are_refused_or_meshes(path, form):
    fp.write_vtu(path, labelled(fp.rectangle(1, 1)))
    seed = {"text": TEXT.encode(), "binary": path.read_bytes()}.get(form)
    for mesh in fuzz(fp.read_mesh, path, 150, seed or with_raw_arrays(path.read_bytes(), form == "packed")):
        assert mesh.n_pixels == len(mesh.cells)
