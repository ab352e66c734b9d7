"""The chances of what people log, against sums over what they might have done."""

from dataclasses import replace

import numpy as np
import pytest

from epipool_client.inference.evidence import onsets, testing
from tests.inference.test_derivatives import LAYOUT, VALUES

CURVES = replace(LAYOUT.curves(VALUES), tested_on_day_1=0.6, tested_on_day_2=0.3, tested_later=0.1)


def test_the_first_negative_after_a_false_onset_comes_when_enumeration_says():
    pcr = replace(CURVES.tests["pcr"], routine=0.0, specificity=1.0)
    curves = replace(CURVES, tests={"pcr": pcr})
    waits = [0.2, 0.6, 0.3, *[0.1] * 7]
    entered = pcr.laboratory + (1 - pcr.laboratory) * curves.logged_negatives
    again = pcr.repeated * entered
    expected = np.zeros(10)
    for first, wait in enumerate(waits):
        taken = pcr.prompted * wait * np.prod(1 - np.array(waits[:first]))
        expected[first] += taken * entered
        for later in range(first + 1, 10):
            expected[later] += taken * (1 - entered) * (1 - again) ** (later - first - 1) * again

    uninfected = testing.chances(curves, "pcr")[:10, 0]
    silent_before = np.append(1, np.cumprod(uninfected[:-1, testing.NOTHING]))
    assert silent_before * uninfected[:, testing.NEGATIVE] == pytest.approx(expected)


def test_symptoms_that_were_not_logged_still_prompt_a_test():
    ordinary = testing.chances(CURVES, "pcr")[-1, :, testing.POSITIVE]
    with_symptoms, without = ordinary[1::2], ordinary[2::2]
    routine = CURVES.tests["pcr"].routine
    assert without == pytest.approx(routine)
    assert with_symptoms[:2] == pytest.approx(routine)  # the two days before onset
    assert with_symptoms[2] == pytest.approx(routine + (1 - routine) * 0.6 * 0.2)


@pytest.mark.parametrize("true", [0.0, 0.75])
def test_only_a_housemates_false_onset_counts_as_illness_at_home(true):
    reported = np.zeros((2, 12))
    reported[0, 2] = 1
    own, housemate = onsets.ill_at_home(reported, true * reported)
    assert not own.any()
    assert np.flatnonzero(housemate).tolist() == [3, 4, 5, 6, 7, 8]
    assert housemate.sum() == pytest.approx(1 - true)
