import json

import event_model
import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, signal

from huffghost.acquisition import import_readings, list_channels, open_scan, replay
from huffghost.acquisition.importer.files.channels import read_recording
from huffghost.analysis.readings import traces as trace
from huffghost.masks import InputError, Scan
from huffghost.masks.io.arrays import read_array

MASK = Scan((24, 20), "fibonacci:7").mask.astype(float)
COUNT = 30 * 26 * 2


@pytest.fixture
def pairs(photograph):
    """Readings with shape (30, 26, 2), from direct sums."""
    kappa = np.abs(MASK).max()
    shown = [(kappa + sign * MASK) / (2 * kappa) for sign in (1, -1)]
    return np.stack([signal.correlate2d(photograph / 255, pattern) for pattern in shown], axis=-1)


@pytest.fixture
def imported(tmp_path, experiment):
    def run(name, scan=None, **options):
        # The readings are those of ideal patterns, so no modulator's grey levels apply.
        unknown = {"driver": "unheard of"}
        toml = experiment(scan=scan or {}, modulator=unknown, detector=unknown)
        return import_readings(tmp_path / name, toml, tmp_path / "s.h5", **options)

    return run


def text(rows, separator=",", head="", decimal=".", end="\n"):
    rows = np.asarray(rows).reshape(len(rows), -1).tolist()
    return head + "".join(separator.join(repr(v).replace(".", decimal) for v in row) + end for row in rows)


def numbered(rows, step=1):
    return np.column_stack([np.arange(len(rows)) * step, rows])


def matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=np.uint16([104, 105])).attrs["MATLAB_class"] = np.bytes_("char")


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.create_group("run").update(arrays)


SEGMENT = "\t\nChannels\t1\t\nY_Unit_Label\tV\t\n***End_of_Header***\t\t\nX_Value\tDiode\tComment\n"
TEXTS = {
    "column": lambda y: text(y.ravel()),
    "row": lambda y: text(y.reshape(1, -1), "\t", decimal=",", end="\r\n"),
    "pairs": lambda y: text(y.reshape(-1, 2), ";", "Run 3\n\nplus;minus\n", ","),
    "minus first": lambda y: text(y.reshape(-1, 2)[:, ::-1], head="I_neg,I_pos\n"),
    "two rows": lambda y: text(y.reshape(-1, 2).T),
    "grid": lambda y: text(y.reshape(30, -1), " "),
    "wrapped": lambda y: text(y.ravel()[:1500].reshape(-1, 100)) + text([y.ravel()[1500:]]),
    "timed": lambda y: text(numbered(y.ravel(), 0.01), " ", "# time signal\n"),
    "time in a row": lambda y: text(numbered(y.ravel(), 0.01).T),
    "indexed pairs": lambda y: text(numbered(y.reshape(-1, 2)), head=",0,1\n"),
    "places": lambda y: text(np.column_stack([*np.indices((30, 26)).reshape(2, -1), y.reshape(-1, 2)])),
    "segments": lambda y: "".join(SEGMENT + "".join(f"\t{v}\n" for v in part) for part in y.reshape(3, -1)),
}
BINARIES = {
    "a.npy": lambda path, y: np.save(path, y),
    "a.npz": lambda path, y: np.savez(path, t=np.arange(COUNT) / 9, y=y.ravel(), gain=3, mask=MASK),
    "a.mat": lambda path, y: io.savemat(path, {"run": {"y": y, "note": "hi"}}),
    "b.mat": lambda path, y: matlab_73(path, y=y),
    "a.h5": lambda path, y: hdf5(path, y=y.reshape(-1, 2)),
    "a.tif": lambda path, y: tifffile.imwrite(path, np.moveaxis(y, -1, 0), photometric="minisblack"),
}


@pytest.mark.parametrize("form", [*TEXTS, *BINARIES])
def test_the_same_readings_give_the_same_image_however_saved(form, pairs, imported, tmp_path, photograph):
    if form in TEXTS:
        (tmp_path / "a.log").write_text(TEXTS[form](pairs), newline="")
    else:
        BINARIES[form](tmp_path / form, pairs)
    stored = imported("a.log" if form in TEXTS else form)
    np.testing.assert_array_equal(stored.readings[0][..., 0], pairs)
    np.testing.assert_allclose(stored.image, photograph / 255, atol=1e-9)


@pytest.mark.parametrize("save", [lambda p, **a: io.savemat(p, a), matlab_73])
def test_matlab_arrays_keep_their_shape_and_are_listed(save, tmp_path):
    stack = np.arange(24.0).reshape(2, 3, 4)
    save(tmp_path / "a.mat", Stack=stack, y=np.ones((5, 1)))
    np.testing.assert_array_equal(read_array(tmp_path / "a.mat", "Stack"), stack)
    with pytest.raises(InputError, match=r"Stack \(2x3x4\), y \(5x1\)\. "):
        read_array(tmp_path / "a.mat")
    with pytest.raises(InputError, match="Choose from: Stack, y"):
        read_array(tmp_path / "a.mat", "z")


def test_pickled_arrays_are_not_read(tmp_path):
    np.savez(tmp_path / "a.npz", y=np.array([{}, 1]))
    with pytest.raises(InputError, match="no array of real numbers"):
        read_array(tmp_path / "a.npz")


def test_several_channels_are_listed_chosen_and_replayed(pairs, imported, tmp_path):
    y = pairs.ravel()
    (tmp_path / "a.csv").write_text(text(numbered(np.c_[y, 2 * y]), head="n,X (V),Y (V)\n"))
    with pytest.raises(InputError, match=r"(?s)2 channels.*X: .*Y: .*--column"):
        imported("a.csv")
    stored = imported("a.csv", column=["y", 1])
    np.testing.assert_array_equal(stored.by_exposure(), np.c_[2 * y, y])
    assert stored.runs[0].start["source"] == {"file": "a.csv", "column": ["Y", "X"], "lag": 0}
    for name, document in stored.documents():
        event_model.schema_validators[event_model.DocumentNames[name]].validate(document)
    replay(stored.path, out=tmp_path / "again.h5")
    np.testing.assert_array_equal(open_scan(tmp_path / "again.h5").by_exposure(), np.c_[2 * y, y])


@pytest.mark.parametrize(
    ("shape", "scan", "message"),
    [
        (780, {}, r'780 readings.*1560 exposures.\n.*"signed"'),
        (1560, {"encoding": "single"}, r'1560 readings.*780 exposures.\n.*"pair"'),
        (1562, {}, "--lag 2"),
        (4680, {}, "repeats = 3"),
        ((26, 30), {"encoding": "single"}, "Transpose"),
        ((2, 26, 30), {}, "Transpose"),
        ((60, 26), {}, "2 grids"),
        ((700, 2), {}, "1400 readings in 700 rows"),
    ],
)
def test_a_count_that_does_not_fit_is_refused(shape, scan, message, imported, tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).random(shape))
    with pytest.raises(InputError, match=message):
        imported("a.npy", scan)
    assert not list(tmp_path.glob("*s.h5*"))


def test_two_chosen_columns_can_be_a_pair(pairs, imported, tmp_path):
    (tmp_path / "a.csv").write_text(
        text(np.c_[np.ones(780), pairs.reshape(-1, 2)[:, ::-1]], head="lamp,b,a\n")
    )
    np.testing.assert_array_equal(imported("a.csv", column=["a", "b"]).readings[0][..., 0], pairs)


@pytest.mark.parametrize("turned", [False, True])
def test_repeats_come_in_rows_or_columns(turned, pairs, imported, tmp_path):
    repeats = np.outer([1, 2, 3], pairs)
    np.save(tmp_path / "a.npy", repeats.T if turned else repeats)
    np.testing.assert_array_equal(imported("a.npy", {"repeats": 3}).by_exposure().ravel(), repeats.ravel())


def test_a_rising_channel_is_not_an_axis(tmp_path):
    (tmp_path / "a.csv").write_text(text(numbered(np.arange(40.0).reshape(20, 2)), head="Time,CH1,CH2\n"))
    assert [channel["name"] for channel in list_channels(tmp_path / "a.csv")["channels"]] == ["CH1", "CH2"]


def test_a_time_column_is_not_half_of_a_pair(pairs, imported, tmp_path):
    (tmp_path / "a.csv").write_text(text(numbered(pairs[..., 0].ravel(), 0.1)))
    with pytest.raises(InputError, match="780 readings"):
        imported("a.csv")


def test_a_failure_while_writing_leaves_no_file(pairs, imported, tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", pairs)
    monkeypatch.setattr(
        "huffghost.acquisition.storage.raw.RawFile.scatter", lambda *_: (tmp_path / "gone").read_bytes()
    )
    with pytest.raises(OSError, match="gone"):
        imported("a.npy")
    assert not list(tmp_path.glob("*s.h5*"))


def test_empty_cells_and_lines_are_reported(pairs, imported, tmp_path, caplog):
    cells = [repr(v) for v in pairs.ravel().tolist()]
    cells[700] = ""
    (tmp_path / "a.txt").write_text("\n".join([*cells, "End of run"]))
    with pytest.raises(InputError, match="(?s)1559 readings.*line 701, is empty.*End of run"):
        imported("a.txt")
    (tmp_path / "a.txt").write_text(",".join(cells))
    assert np.flatnonzero(np.isnan(imported("a.txt").by_exposure())).tolist() == [700]
    assert "1 empty" in caplog.text


def test_an_ambiguous_comma_is_settled_by_the_scan_or_an_option(imported, tmp_path):
    counts = np.random.default_rng(0).integers(10, 99, (780, 2))
    (tmp_path / "a.csv").write_text(text(counts))
    with pytest.raises(InputError, match="--decimal comma"):
        imported("a.csv", {"encoding": "single"})
    [channel] = list_channels(tmp_path / "a.csv", decimal="comma")["channels"]
    assert channel["mean"] == pytest.approx((counts @ [1, 0.01]).mean())
    np.testing.assert_array_equal(imported("a.csv").by_exposure().ravel(), counts.ravel())


@pytest.mark.parametrize(("lag", "extra", "missing"), [(2, 0, [[1558, 1560]]), (2, 2, []), (-3, 0, [[0, 3]])])
def test_a_lag_shifts_the_readings(lag, extra, missing, pairs, imported, tmp_path):
    np.save(tmp_path / "a.npy", np.roll(np.append(pairs, np.zeros(extra)), lag))
    stored = imported("a.npy", lag=lag)
    assert stored.missing() == missing
    np.testing.assert_array_equal(stored.by_exposure()[stored.done(), 0], pairs.ravel()[stored.done()])


@pytest.mark.parametrize("lag", range(-5, 6))
def test_lags_are_found_in_a_noisy_scan(lag, pairs, cli, experiment, tmp_path):
    noise = np.random.default_rng(lag + 5).normal(0, 0.01 * pairs.mean(), COUNT)
    np.save(tmp_path / "a.npy", np.roll(pairs.ravel(), lag) + noise)
    files = tmp_path / "a.npy", "--experiment", experiment(), "--out", tmp_path / "s.h5"
    assert json.loads(cli("import", *files, "--lag", "auto", "--json").out)["lag"] == lag


@pytest.mark.parametrize(
    "options",
    [
        {"trigger": "Sync"},
        {"trigger": 2, "edge": "high", "settle": 0.002},
        {"column": "Diode", "period": 0.008, "start": 0.013, "settle": 0.002},
    ],
)
def test_a_trace_is_cut_without_its_settling_part(options, pairs, imported, tmp_path):
    diode = np.repeat(pairs.reshape(-1, 1), 8, axis=1) + np.array([9, 3, 0, 0, 0, 0, 0, 0])
    both = np.pad(np.c_[diode.ravel(), np.tile([5, 5, 5, 5, 0, 0, 0, 0], COUNT)], ((13, 30), (0, 0)))
    both[:, 1] += np.random.default_rng(0).normal(0, 0.2, len(both))
    (tmp_path / "a.csv").write_text(text(numbered(both), head="Time,Diode,Sync\n(ms),(V),(V)\n"))
    np.testing.assert_allclose(imported("a.csv", **options).by_exposure().ravel(), pairs.ravel())


@given(st.floats(4, 30), st.floats(0, 9), st.integers(1, 40))
def test_periods_need_not_be_whole_samples(period, start, count):
    exposure = np.floor((np.arange(np.ceil(start + count * period)) - start) / period)
    means = trace.averages(exposure[:, None], trace.periodic(len(exposure), period, start))
    np.testing.assert_allclose(means.ravel(), np.arange(count))


@pytest.mark.parametrize(
    ("edge", "starts"), [("rising", [0, 6, 12]), ("falling", [3, 9, 15]), ("both", [0, 3, 6, 9, 12, 15])]
)
def test_each_kind_of_edge(edge, starts):
    assert trace.triggered(np.tile([1.0, 1, 1, 0, 0, 0], 3), edge)[:, 0].tolist() == starts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 1}, "--interval"),
        ({"period": 2, "interval": 1}, "780 readings.*1560 exposures"),
        ({"period": 1, "interval": 1, "settle": 1}, "shorter --settle"),
        ({"period": float("nan")}, "above 0"),
        ({"settle": 1}, "goes with"),
        ({"lag": "1.5"}, "whole number"),
        ({"column": 0}, "Choose from: 1"),
        ({"variable": "y"}, "no named arrays"),
    ],
)
def test_bad_options_are_refused(options, message, pairs, imported, tmp_path):
    np.save(tmp_path / "a.npy", pairs.ravel())
    with pytest.raises(InputError, match=message):
        imported("a.npy", **options)


@given(st.lists(st.sampled_from([*"012,.;\t\n\n #-", "nan", "inf", "time", "(V)", "Increment", "Source"])))
def test_any_text_is_read_or_refused(tmp_path, parts):
    (tmp_path / "a.txt").write_text("".join(parts))
    try:
        assert read_recording(tmp_path / "a.txt").channels
    except InputError as error:
        assert "a.txt" in str(error)
