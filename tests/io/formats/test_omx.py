import numpy as np
import openmatrix
import pytest

from tests.io.samples import GMNS, content, warnings_of


@pytest.mark.parametrize(("mark", "kind"), [(-1, int), (99999.9, np.float32), (np.nan, float)])
def test_a_cell_that_holds_na_has_no_trips(folder, mark, kind):
    path = folder(GMNS, demand_csv=None)
    with openmatrix.open_file(str(path / "demand.omx"), "w") as file:
        file.create_matrix("trips", obj=np.array([[0, 50], [mark, 0]], kind), attrs={"NA": mark})
        file.create_mapping("zone", [10, 20])
    assert content(path)["demand"] == {("1", "3"): 50}
    assert "1 cell with its NA" in warnings_of(path)
