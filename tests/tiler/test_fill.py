import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tiler.scenes.reading.fill import FILL_REACH, untagged_fill

_BOXES = st.lists(st.tuples(*[st.integers(0, 560)] * 2, *[st.integers(18, 45)] * 2, st.booleans()), max_size=5)


@given(boxes=_BOXES)
def test_looking_only_where_a_square_may_fit_misses_no_fill(boxes):
    blank = np.zeros((600, 600), bool)
    missing = np.zeros_like(blank)
    for top, left, height, width, has_nodata in boxes:
        blank[top : top + height, left : left + width] = True
        blank[top, left : left + 90] = True
        missing[top + 3 : top + height, left : left + width] |= has_nodata
    blank &= ~missing
    squares = ndimage.maximum_filter(ndimage.minimum_filter(blank | missing, 25), 25) & blank
    expected = ndimage.binary_dilation(squares, np.ones((3, 3)), iterations=25, mask=blank)
    inner = (slice(FILL_REACH, -FILL_REACH),) * 2
    assert np.array_equal(untagged_fill(blank, missing)[inner], expected[inner])
