import csv

import numpy as np
import pandas as pd
import pytest

from epinfer.data.write import write_csv


def test_numbers_stay_numbers(capsys):
    write_csv(pd.DataFrame({"a": [12.0, -2.5, np.nan], "b": [-3, 0, 1]}, index=[5, 5, 6]), None)
    assert capsys.readouterr().out == "a,b\n12,-3\n-2.5,0\n,1\n"


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "a;=1", "a\r=1"])
def test_text_is_never_a_formula_under_any_separator(text, tmp_path):
    write_csv(pd.DataFrame({text: pd.Categorical([text]), "b": [text]}), tmp_path / "a.csv")
    for separator in ",;\t":
        with (tmp_path / "a.csv").open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)
    assert (tmp_path / "a.csv").read_text().count(text[-2:]) == 3
