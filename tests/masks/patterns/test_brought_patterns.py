"""Patterns as other labs keep them: folders of images, files of Walsh indices and MATLAB cell arrays."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg
from PIL import Image

from huffghost.analysis import reconstruct
from huffghost.masks import InputError, Scan
from huffghost.masks.io.arrays import read_array
from huffghost.masks.specs.keys import key_for

from support.paths import DATA

FIELD = (4, 8)
BITS = np.random.default_rng(1).integers(0, 2, (12, *FIELD), np.uint8)
HADAMARD = scipy.linalg.hadamard(32).reshape(32, *FIELD)


def signed(scan):
    return scan.basis.frames(np.arange(scan.basis.positions[0]))


def save_images(folder, patterns, pixels=1):
    folder.mkdir()
    for number, pattern in enumerate(patterns, 1):
        Image.fromarray(pattern.repeat(pixels, 0).repeat(pixels, 1)).save(folder / f"p{number}.png")
    return folder


@pytest.mark.parametrize("name", ["hadamard", "Set 1.5, Fine"])
def test_a_folder_is_read_in_natural_order_at_any_whole_multiple(tmp_path, caplog, name):
    folder = save_images(tmp_path / name, 255 * BITS, pixels=3)
    Image.open(folder / "p2.png").convert("1").save(folder / "p2.png")
    (folder / "._p1.png").write_bytes(b"not an image")
    scan = Scan(FIELD, patterns=name, folder=tmp_path, levels=2)
    assert np.array_equal(signed(scan), BITS)
    assert len(scan) == 12
    assert caplog.messages == [
        f"{name} gives 12 patterns, in this order: p1.png, p2.png, p3.png, p4.png, ..., p12.png"
    ]
    assert key_for(name, FIELD, tmp_path) == "patterns"


def test_grey_images_keep_their_levels(tmp_path):
    grey = 100 * BITS + 7
    assert np.array_equal(signed(Scan(FIELD, patterns=save_images(tmp_path / "grey", grey))), grey)


def test_doubts_about_a_folder_are_told(tmp_path, caplog):
    folder = save_images(tmp_path / "walsh", 255 * BITS[:4])
    (folder / "p2.png").unlink()
    Scan((2, 4), patterns=folder)
    assert "jump from p1.png to p3.png" in caplog.text and "finer than a cell" in caplog.text
    Scan(FIELD, patterns="walsh", folder=tmp_path)
    assert '"./walsh"' in caplog.text
    with pytest.raises(InputError, match="not a whole multiple"):
        Scan((3, 8), patterns=folder)
    with pytest.raises(InputError, match="write patterns ="):
        Scan(FIELD, mask=folder)
    with pytest.raises(InputError, match="there is no folder"):
        Scan(FIELD, patterns=tmp_path / "absent")
    (folder / "preview.png").write_bytes((folder / "p1.png").read_bytes())
    Scan(FIELD, patterns=folder)
    assert "p1.png and preview.png differ in more than their numbers" in caplog.text
    (folder / "p01.png").touch()
    with pytest.raises(InputError, match="the same place"):
        Scan(FIELD, patterns=folder)


def test_grid_order_counts_sign_changes_down_then_across():
    frames = signed(Scan(FIELD, patterns="walsh:grid"))
    down = np.count_nonzero(np.diff(frames[:, :, 0]), axis=1)
    across = np.count_nonzero(np.diff(frames[:, 0]), axis=1)
    assert list(zip(down, across, strict=True)) == list(np.ndindex(FIELD))


@pytest.mark.parametrize("base", [0, 1])
def test_any_walsh_order_gives_the_image_and_outlives_its_file(tmp_path, base):
    rng = np.random.default_rng(2)
    order = rng.permutation(32)
    sample = rng.random(FIELD)
    np.savetxt(tmp_path / "Order.txt", order + base)
    scan = Scan(FIELD, patterns="walsh:Order.txt", encoding="signed", folder=tmp_path)
    (tmp_path / "Order.txt").unlink()
    again = Scan.from_dict(scan.to_dict())
    assert again == scan == Scan.from_dict(scan.to_dict() | {"patterns": None}, order)
    readings = (HADAMARD[order] * sample).sum(axis=(1, 2))
    image = reconstruct(again.changed(levels=None), readings.reshape(*scan.shape, 1)).image
    assert image == pytest.approx(sample)


def test_indices_are_never_guessed_at(tmp_path):
    def listed(indices, options=""):
        np.save(tmp_path / "order.npy", indices)
        return signed(Scan(FIELD, patterns=f"walsh:order.npy{options}", folder=tmp_path))

    assert np.array_equal(listed([1, 5, 3], ",base=0"), HADAMARD[[1, 5, 3]])
    assert np.array_equal(listed([1, 5, 3], ",base=1,count=2"), HADAMARD[[0, 4]])
    changes = np.count_nonzero(np.diff(listed([0, 7, 2], ",of=sequency").reshape(3, -1)), axis=1)
    assert changes.tolist() == [0, 7, 2]
    for indices, message in [
        ([1, 5, 3], "from 0 or from 1"),
        ([0, 32], "entry 2 is 32"),
        ([0, 1.5], "entry 2 is 1.5"),
        ([0, 3, 3], "3 is listed 2 times"),
        ([[0, 1], [2, 3]], "one row or one column"),
    ]:
        with pytest.raises(InputError, match=message):
            listed(indices)


def cell_of(entries, shape):
    cell = np.empty(len(entries), object)
    for place, entry in enumerate(entries):
        cell[place] = entry
    return cell.reshape(shape, order="F")


def save_hdf5_cell(path, entries, shape):
    with h5py.File(path, "w") as file:
        references = []
        for place, entry in enumerate(entries):
            item = file.create_dataset(f"#refs#/{place}", data=np.atleast_2d(entry).T)
            item.attrs["MATLAB_class"] = b"double"
            references.append(item.ref)
        cell = file.create_dataset("P", data=np.array(references, h5py.ref_dtype).reshape(shape[::-1]))
        cell.attrs["MATLAB_class"] = b"cell"


def save_old_cell(path, entries, shape):
    scipy.io.savemat(path, {"P": cell_of(entries, shape)})


@pytest.mark.parametrize("save", [save_old_cell, save_hdf5_cell])
def test_a_cell_array_is_a_stack_or_its_entries_or_one_array(tmp_path, save):
    path = tmp_path / "cells.mat"
    save(path, list(BITS), (3, 4))
    assert np.array_equal(signed(Scan(FIELD, patterns=f"{path},variable=P")), BITS)
    assert np.array_equal(read_array(path, "P/11"), BITS[10])
    assert np.array_equal(read_array(path, "P{2}"), BITS[1])
    save(path, [1.0, 2.0, 3.0, 4.0, 5.0, 6.0], (2, 3))
    assert read_array(path).tolist() == [[1, 3, 5], [2, 4, 6]]


def test_a_cell_array_does_not_displace_a_plain_array(tmp_path, caplog):
    scipy.io.savemat(tmp_path / "a.mat", {"P": cell_of(list(BITS[:2]), (1, 2)), "A": BITS})
    assert np.array_equal(read_array(tmp_path / "a.mat"), BITS)
    assert "read only by name: P" in caplog.text
    assert read_array(DATA / "faults" / "cell.mat").shape == (2, 16)


def test_the_notice_on_measured_floats_gives_the_factor_of_the_image(caplog):
    mask = np.array([[1.12, 0.1], [0.2, 0.05]])
    scan = Scan((3, 3), mask=mask, levels=None)
    assert "an image 1.12 times the object" in caplog.text and "--measured" in caplog.text
    padded = np.pad(np.ones((3, 3)), 1)
    readings = (np.lib.stride_tricks.sliding_window_view(padded, (2, 2)) * mask).sum(axis=(2, 3))
    assert reconstruct(scan, readings.reshape(*scan.shape, 1)).image == pytest.approx(1.12, rel=1e-3)
