import json

import pytest
from PIL import Image

from huffghost.acquisition import reproduce_paper

KEYS = {"R": "sidelobe_ratio", "M": "merit", "S": "flatness_over_min", "E": "efficiency", "P": "power"}


def test_the_tables_and_their_misprints_match_the_checked_values(shared):
    values, sections = json.loads((shared / "paper/values.json").read_text()), reproduce_paper()["sections"]
    for title, table in (("Table 1", "table1"), ("Table 2", "table2")):
        rows = {(row["item"], row["quantity"]): row for row in sections[title]}
        for entry in values[table]:
            for name, printed in entry["printed"].items():
                row = rows[",".join(map(str, entry["alphabet"])), name]
                assert float(row["printed"]) == printed
                assert row["computed"] == pytest.approx(entry["computed"][KEYS[name]], rel=1e-4)
                assert row["misprint"] == (name in entry.get("misprinted", [])), row


def test_the_command_prints_and_draws(cli, tmp_path):
    result = cli("paper", "--out", tmp_path)
    assert result.code == 0
    assert "M: 2276 | 2267.3  MISPRINT" in result.out
    assert "rows from the centre: 5 | 5 " in result.out
    assert "largest error: 0 | 0\n" in result.out
    figures = list(tmp_path.glob("*.png"))
    assert len(figures) == 6
    for path in figures:
        with Image.open(path) as figure:
            assert len(figure.convert("L").getcolors()) > 100
