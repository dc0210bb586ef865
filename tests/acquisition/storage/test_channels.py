"""Any bucket's data key can name its channel axis."""

import pytest

from huffghost.masks import InputError
from huffghost.masks.scans.channels import ChannelAxis


@pytest.mark.parametrize(
    "about",
    [
        {"name": "energy", "values": [1.0]},
        {"name": "energy", "values": [1.0, float("nan")]},
        {"name": "energy", "values": ["low", "high"]},
        {"values": [1.0, 2.0]},
        "energy",
    ],
)
def test_an_axis_that_does_not_fit_the_channels_is_refused(about):
    with pytest.raises(InputError, match="the bucket's"):
        ChannelAxis.of({"channel_axis": about}, 2)
