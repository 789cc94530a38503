"""Compares the errors that a receiver makes with those that it states."""

import numpy as np
import pytest


def decibels(ratio):
    return 10 * np.log10(ratio)


def assert_within_1_db(errors, variance):
    """For every user, in the median block and in the mean."""
    assert decibels(np.median(errors / variance, axis=0)) == pytest.approx(0, abs=1)
    assert decibels(errors.mean(axis=0) / variance.mean(axis=0)) == pytest.approx(0, abs=1)
