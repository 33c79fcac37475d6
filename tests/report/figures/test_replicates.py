import numpy as np
import pandas as pd
import pytest

from countlab.report.figures.replicates import rhat_comparison


@pytest.mark.parametrize("fits", [10, 200, 20_000])
def test_each_of_the_worst_rhats_is_drawn_once(fits):
    rhats = np.linspace(1, 1.04, fits)
    rows = pd.DataFrame({"rhat_rank": rhats, "rhat_chunked": rhats, "method": "a", "status": "ok"})
    drawn = np.sort(rhat_comparison(rows).axes[0].lines[0].get_xdata())
    np.testing.assert_array_equal(drawn[-50:], rhats[-50:])
