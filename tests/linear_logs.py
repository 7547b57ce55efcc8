"""Logs that are linear in the normals have a law that needs no simulation. The last axis is that of `unit_normals`."""

import numpy as np
from scipy.special import ndtr


def unit_normals(dimension):
    """Zero, and then each normal at 1 by itself."""
    return np.hstack([np.zeros((dimension, 1)), np.eye(dimension)])


def covariance(first, second):
    return ((first[..., 1:] - first[..., :1]) * (second[..., 1:] - second[..., :1])).sum(axis=-1)


def log_mean(logs):
    return logs[..., 0] + covariance(logs, logs) / 2


def black(asset, strike, variance):
    """A call, from both present values."""
    deviation = np.sqrt(variance) + 1e-300
    h = np.log(asset / strike) / deviation + deviation / 2
    return asset * ndtr(h) - strike * ndtr(h - deviation)


def exchange(received, given):
    """The mean of max(exp(received) - exp(given), 0)."""
    gap = received - given
    return black(np.exp(log_mean(received)), np.exp(log_mean(given)), covariance(gap, gap))
