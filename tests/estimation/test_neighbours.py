"""What a tag's fixes show when they are compared with each other."""

from dataclasses import replace

import numpy as np
import pytest

from owrcli.estimation.fixes.neighbours import shared_tags
from owrcli.recording.measurements.model import Epochs


def epochs_of(time_s, seq=-1):
    return Epochs(np.zeros(len(time_s), int), np.full(len(time_s), seq), time_s)


@pytest.mark.parametrize("turn", [1, 2])
def test_two_tags_with_one_id_and_no_numbers_show_by_their_beat(turn):
    """Each sends `turn` times in a row."""
    other = np.arange(200) // turn % 2
    place_m = np.random.default_rng(0).normal(0, 0.03, (3, 200)) + 4 * other
    assert shared_tags(epochs_of(np.arange(200) / 10), place_m).tolist() == [0]


def test_two_numbered_tags_with_one_id_show_even_if_one_is_the_rarer():
    other = np.arange(200) % 5 == 0
    place_m = np.random.default_rng(0).normal(0, 0.03, (3, 200))
    place_m[0] += np.where(other, -4, 0.4 * np.arange(200))
    seq = np.where(other, 8 + np.cumsum(other), np.cumsum(~other))
    epochs = replace(epochs_of(np.arange(200) / 10), seq=seq)
    assert shared_tags(epochs, place_m).tolist() == [0]
