"""Regions, as typed and as dragged."""

from hypothesis import given
from hypothesis import strategies as st

from huffghost.acquisition.focusing.region import Region
from huffghost.masks import InputError

FIELD = (24, 36)
edges = st.tuples(st.floats(-5, 45), st.floats(-5, 45))


@given(st.text("0123456789:,- .x", max_size=12), st.integers(-1, 5))
def test_any_text_is_refused_or_means_what_a_slice_does(text, bin):
    try:
        region = Region.of(FIELD, text, bin)
    except InputError:
        return
    for part, size, span in zip(text.split(","), FIELD, (region.rows, region.cols), strict=True):
        ends = [int(end) if end.strip() else None for end in part.split(":")]
        assert range(size)[slice(*ends)] == span


def test_an_end_that_is_left_out_is_the_field_s():
    assert str(Region.of(FIELD, " 4: , :12")) == "4:24,0:12"


@given(edges, edges, st.sampled_from([1, 2, 3, 4, 12]))
def test_any_rectangle_gives_a_region_that_could_be_typed(rows, cols, bin):
    zoomed = Region.of(FIELD, None, bin).zoomed(rows, cols)
    assert Region.of(FIELD, str(zoomed), zoomed.bin) == zoomed


def test_zooming_in_refines_the_bins_as_far_as_the_frame_s_length_allows():
    whole = Region.of(FIELD, None, 4)
    assert whole.zoomed((14.2, 1.9), (20.4, 36)) == Region.of(FIELD, "2:14,20:36", 2)
    assert whole.zoomed((3, 8), (5, 12)) == Region.of(FIELD, "3:8,5:12", 1)
