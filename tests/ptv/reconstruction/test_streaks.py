import numpy as np
import pytest

from uqflow.ptv.reconstruction.streaks import centres, hidden_streak, wholes


def test_the_halves_of_a_streak_are_joined_but_not_two_whole_particles():
    halves, pair, beside = (
        [[-2, 0, 0], [2, 0, 0]],
        [[0, 20, 0], [4, 20, 0]],
        [[0, 40, 0], [0, 43, 0]],
    )
    position, share = np.array(halves + pair + beside, float), np.array([0.5, 0.5, 1, 1, 0.5, 0.5])
    whole = wholes(position, share, np.tile([4.0, 0, 0], (6, 1)), pixel_size=1.0)
    assert whole[0] == whole[1]
    assert len(set(whole)) == 5
    assert centres(whole, position, share)[whole[0]] == pytest.approx(0)
    # Two streaks of 4 px, end to end, are one of 8 px.
    assert hidden_streak(whole, position, share)[whole[0]] + 4**2 == pytest.approx(8**2)
