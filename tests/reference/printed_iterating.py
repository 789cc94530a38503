"""Garg and Ratnarajah's Algorithm 1 and its block form, on one block's samples and in their notation.

Y = H Xᴴ + W, with x = √λ p + √(1 − λ) Z s and E s sᴴ = I / d. The QAM symbols are √d conj(s).
"""

import numpy as np
from scipy.linalg import block_diag


class Block:
    def __init__(self, values, allocation, transformed):
        self.T, (self.K, self.d) = allocation.bins, allocation.data_bins.shape
        dft = np.exp(2j * np.pi * np.outer(range(transformed), range(transformed)) / transformed) / transformed**0.5
        F = self.T**0.5 * block_diag(dft, np.eye(self.T - transformed))
        self.Y = values.T.astype(complex) @ F.conj().T / self.T**0.5
        self.p = [F[:, pilot] for pilot in allocation.pilot_bins]
        self.Z = [F[:, bins] for bins in allocation.data_bins]
        self.share = allocation.pilot_amplitude**2 / self.T

    def x(self, k, s):
        return self.share**0.5 * self.p[k] + (1 - self.share) ** 0.5 * self.Z[k] @ s

    def s(self, k, U, h):
        """Equation (34), less the user's own pilot where data lies on it."""
        own_pilot = self.share**0.5 * self.Z[k].conj().T @ self.p[k]
        return (U @ h / np.vdot(h, h).real - own_pilot) / (self.T * (1 - self.share) ** 0.5)

    def estimate(self, k, Y):
        """Equations (10) and (22)."""
        h = Y @ self.p[k] / (self.T * self.share**0.5)
        return h, self.s(k, self.Z[k].conj().T @ Y.conj().T, h)

    def without_others(self, k, h, s):
        return self.Y - sum(np.outer(h[i], self.x(i, s[i]).conj()) for i in range(self.K) if i != k)

    def block_form(self, sweeps):
        h, s = map(list, zip(*(self.estimate(k, self.Y) for k in range(self.K)), strict=True))
        for _ in range(sweeps):
            for k in range(self.K):
                h[k], s[k] = self.estimate(k, self.without_others(k, h, s))
        return h, s

    def per_slot(self, sweeps):
        users, N = range(self.K), len(self.Y)
        h, s, U = np.zeros((self.K, N)), np.zeros((self.K, self.d)), np.zeros((self.K, self.d, N))
        for t in range(self.T):
            h_before, U_before = h, U
            for _ in range(sweeps):
                y = [self.without_others(k, h, s)[:, t] for k in users]
                h = [h_before[k] + y[k] * self.p[k][t] / (self.T * self.share**0.5) for k in users]
                U = [U_before[k] + np.outer(self.Z[k][t].conj(), y[k].conj()) for k in users]
                s = [self.s(k, U[k], h[k]) for k in users]
        return h, s

    def residual(self, h, s):
        return np.linalg.norm(self.without_others(None, h, s))

    def iterate(self, form, sweeps):
        h, s = self.per_slot(sweeps) if form == "per-slot" else self.block_form(sweeps)
        plain = self.block_form(0)
        vanished = np.linalg.norm(h, axis=1) < 1e-4 * np.linalg.norm(plain[0], axis=1)
        return h, s, vanished.any() or self.residual(h, s) > max(self.residual(*plain), np.linalg.norm(self.Y))


def printed_iteration(values, allocation, form, sweeps, transformed):
    """Symbols [block, symbol, user] and channels [block, user, channel], diverged or not, and which have."""
    h, s, diverged = zip(*(Block(one, allocation, transformed).iterate(form, sweeps) for one in values), strict=True)
    return np.conj(s).mT * allocation.data_bins.shape[1] ** 0.5, np.array(h), np.array(diverged)
