"""Helpers for tests on recorded measurements: a release whose noise is known, and a textbook Kalman filter."""

import numpy as np

import dpblocks as dp
from dpblocks.runner.records.schedule import Schedule
from dpblocks.runner.records.split import Split


def known_noise(monkeypatch, draws=None):
    """Make releases add sigma times these draws, or nothing. The list gets each (signal, sigma) handed over."""
    calls, remaining = [], iter(() if draws is None else draws)

    def with_noise(signal, sigma):
        calls.append((signal.copy(), sigma))
        return signal + sigma * next(remaining, 0)

    monkeypatch.setattr("dpblocks.runner.release.opendp_noise.with_noise", with_noise)
    return calls


def released(diagram, y, block="out"):
    release = dp.Release(diagram)
    return np.array([release.step(row)[block] for row in y])


def schedule_of(plan):
    """A schedule that follows no error variances."""
    schedule = Schedule(Split(plan))
    schedule.gains.track({})
    return schedule


def time_block(schedule, first, y):
    return schedule.advance(first, schedule.split.absent(y), [str(t) for t in range(first, first + len(y))])


def with_gaps(y, *cells):
    y = np.array(y, dtype=float)
    for cell in cells:
        y[cell] = np.nan
    return y


def textbook(y, A, C, W, V, x, P, D, sigma, B=0, feedback=0):
    """The updated estimates from D y, with noise of `sigma` in the model, and u = -feedback x."""
    estimates = []
    for row in y:
        mix = D * ~np.isnan(row)
        H, R = mix @ C, mix @ V @ mix.T + np.diag(np.broadcast_to(sigma, len(D)) ** 2)
        K = P @ H.T @ np.linalg.pinv(H @ P @ H.T + R, hermitian=True)
        x, P = x + K @ (mix @ np.nan_to_num(row) - H @ x), P - K @ H @ P
        estimates.append(x)
        x, P = (A - np.dot(B, feedback)) @ x, A @ P @ A.T + W
    return np.array(estimates)
