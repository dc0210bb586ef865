import numpy as np
import pytest
from scipy.linalg import hadamard

from huffghost.acquisition import compare


def test_a_golay_pair_contends_and_a_file_can_hold_a_set(experiment, photograph):
    file = experiment(photograph[:6, :6])
    np.save(file.parent / "set.npy", [[[1, 1]], [[1, -1]]])
    results = {row["name"]: row for row in compare(file, also=["set.npy"])["results"]}
    assert (results["golay:2"]["exposures"], results["set.npy"]["exposures"]) == (7 * 7 * 4, 6 * 7 * 4)
    assert [results[name]["rms_error"] for name in ("golay:2", "set.npy")] == pytest.approx([0, 0], abs=1e-6)


def test_files_are_compared_as_what_their_shapes_say(experiment, photograph):
    file = experiment(photograph[:4, :4])
    np.save(file.parent / "random_mask.npy", [[3, 1], [1, -1]])
    np.save(file.parent / "mask_stack.npy", hadamard(16).reshape(16, 4, 4))
    results = compare(file, also=["random_mask.npy", "mask_stack.npy"])["results"]
    mask, stack = results[-2:]
    # A 2x2 mask has 5x5 positions on this field. Both are signed, so both are shown in pairs.
    assert (mask["name"], mask["exposures"]) == ("random_mask.npy", 50)
    assert (stack["name"], stack["exposures"]) == ("mask_stack.npy", 32)
    assert [mask["rms_error"], stack["rms_error"]] == pytest.approx([0, 0], abs=1e-6)
