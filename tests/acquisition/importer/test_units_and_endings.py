import numpy as np
import pytest

from huffghost.acquisition import import_readings, list_channels
from huffghost.masks import InputError


def test_plus_and_minus_columns_in_different_units_are_refused(tmp_path):
    (tmp_path / "e.toml").write_text('[scan]\nfield = [2, 2]\npatterns = "walsh:natural"')
    (tmp_path / "r.csv").write_text("plus (mV),minus (V)\n900,0.1\n420,0.6\n510,0.3\n380,0.7\n")
    with pytest.raises(InputError, match="different units"):
        import_readings(tmp_path / "r.csv", tmp_path / "e.toml", tmp_path / "s.h5", column=["plus", "minus"])


def test_text_named_as_a_workbook_takes_the_options_of_text(tmp_path):
    (tmp_path / "r.xls").write_text("n\tlight\n1\t1,250\n2\t3,500\n3\t1,250\n")
    (channel,) = list_channels(tmp_path / "r.xls", decimal="comma")["channels"]
    assert channel["mean"] == pytest.approx(np.mean([1.25, 3.5, 1.25]))
