from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from huffghost.masks import InputError, make_mask
from huffghost.masks.specs.grammar import parse_spec

words = st.text("abcxyz019", min_size=1, max_size=5)


@given(words, words, st.dictionaries(words, words, max_size=3), st.sampled_from(["", " "]), st.booleans())
def test_a_name_splits_into_its_parts(family, argument, options, space, capitals):
    text = f"{family}{space}:{space}{argument}" + "".join(
        f",{space}{k}{space}={v}" for k, v in options.items()
    )
    spec = parse_spec(text.upper() if capitals else text)
    assert (spec.family, spec.argument, spec.options) == (family, argument, options)


def test_options_take_the_type_of_their_defaults():
    def family(argument, *, count=1, width=1.0, on=False, order=""):
        return argument, count, width, on, order

    spec = parse_spec("f:9,count=3,width=2.5,on=true,order=zigzag")
    assert spec.build("mask", {"f": family}) == ("9", 3, 2.5, True, "zigzag")
    for option in ("count=1.5", "width=nan", "width=inf", "on=maybe"):
        with pytest.raises(InputError, match="must be"):
            parse_spec(f"f:9,{option}").build("mask", {"f": family})


def test_sizes_and_dimensions():
    assert make_mask(" Fibonacci: 7, B=4 ", 1).tolist() == [1, 4, 8, 6, -8, 4, -1]
    assert make_mask("fibonacci:7", 3).shape == (7, 7, 7)
    assert make_mask("fibonacci:7×11").shape == make_mask("fibonacci:7X11").shape == (7, 11)


@pytest.mark.parametrize("name", ["mask.npy", "My masks, 2 (é).npy", "~$mask.npy", "a.csv.npy"])
def test_a_file_is_found_in_the_folder_and_keeps_its_shape(tmp_path, name):
    np.save(tmp_path / name, [1, -2, 3])
    assert make_mask(name, 2, tmp_path).tolist() == [1, -2, 3]


@pytest.mark.parametrize(
    ("text", "dim", "message"),
    [
        ("fibonaci:7", 2, "Did you mean 'fibonacci'"),
        ("fibonacci", 2, "size must be a whole number"),
        ("fibonacci:7.5", 2, "size must be a whole number"),
        ("fibonacci:12", 2, "11 or 15"),
        ("fibonacci:7,c=4", 2, "unknown option 'c'"),
        ("fibonacci:7,4", 2, "key=value"),
        ("fibonacci:7,b=2,b=4", 2, "once"),
        ("fibonacci:1000003", 1, "limit"),
        ("fibonacci:1000003", 2, "limit"),
        ("fibonacci:2047", 2, "limit"),
        ("fibonacci:11", 8, "limit"),
        ("fibonacci:7", 0, "dimensions"),
        pytest.param("fibonacci:" + "7" * 5000, 2, "limit", id="long"),
        ("mask.docx", 2, "not a type of file"),
        ("absent.npy", 2, "does not exist"),
    ],
)
def test_bad_names_are_refused(text, dim, message):
    with pytest.raises(InputError, match=message):
        make_mask(text, dim)


pieces = st.sampled_from(["fibonacci:", "file", *":,=x-. ~/\0", "b", "7", "3", "0", "1e9", ".npy", ".csv"])


@settings(max_examples=100)
@given(st.text(st.characters(max_codepoint=0x2FFF)) | st.lists(pieces, max_size=7).map("".join))
@example("a" * 300 + ".npy")
@example("~\0.npy")
@example("file")
def test_any_name_gives_a_mask_or_an_input_error(tmp_path_factory, text):
    with suppress(InputError):
        assert make_mask(text, 1, tmp_path_factory.getbasetemp()).size
