"""The marginal likelihood of the smoothing parameters, by Laplace's approximation.

A smooth's penalty is a normal prior on its coefficients, with a precision of its *smoothing
parameter* times the roughness. The log-likelihood is replaced by its parabola around a fit, and
all coefficients are integrated out of that, as in REML. The result is cheap at any smoothing
parameters, since it no longer needs the rows.

``logs`` are the logs of the smoothing parameters, one for each smooth.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from ..._numerics.newton import Stopping, maximize
from ..._numerics.types import Array, Ints
from ..model.likelihood import Likelihood

_FARTHEST = 3.0  # a step toward a rougher curve, beyond which the parabola is not trusted


class Parabola:
    """The log-likelihood around ``params``, in the penalised coefficients ``b`` alone.

    Those are scaled so that each smooth's roughness is their sum of squares. With the others
    integrated out, the log-likelihood is ``pull @ b - b @ information @ b / 2``. ``owners`` is
    (smooths, coefficients), and ``sizes`` has the information on each coefficient by itself.
    """

    def __init__(self, likelihood: Likelihood, params: Array) -> None:
        self.value, gradient, hessian = likelihood.by_coefficients(params)
        roots, size = likelihood.smooths, len(gradient)
        self.owners = np.repeat(np.eye(len(roots)), [len(root) for root in roots], axis=1)
        root = np.vstack(roots)[:, :size]
        penalised, free = _directions(likelihood, root)
        information, gradient = -np.nan_to_num(hessian), np.nan_to_num(gradient)
        own, cross = (penalised.T @ information @ x for x in (penalised, free))
        self.sizes = np.abs(np.diag(own))
        slopes = cross @ _inverse(free.T @ information @ free)
        self.information = _without_negative(own - slopes @ cross.T, self.sizes)
        self._moves = penalised - free @ slopes.T  # of all coefficients, for a unit of each b
        self.pull = gradient @ self._moves + self.information @ root @ params[:size]

    def _posterior(self, logs: Array) -> tuple[Array, Array, float]:
        """The covariance and the mean of ``b`` in units of its prior sd, and the log marginal."""
        scale = np.exp(-logs @ self.owners / 2)
        sizes, axes = np.linalg.eigh(self.information * np.outer(scale, scale))
        sizes = np.maximum(sizes, 0)
        covariance, pull = (axes / (1 + sizes)) @ axes.T, self.pull * scale
        mean = covariance @ pull
        return covariance, mean, (pull @ mean - np.log1p(sizes).sum()) / 2

    def edf(self, logs: Array) -> tuple[Array, Array]:
        """Each smooth's tr(F) and tr(2F - FF) over its penalised coefficients.

        F takes the unpenalised estimates to the penalised ones.
        """
        covariance = self._posterior(logs)[0]
        return self.owners @ (1 - np.diag(covariance)), self.owners @ (1 - (covariance**2).sum(1))

    def _objective(self, x: Array, _: Ints) -> tuple[Array, Array, Array]:
        covariance, mean, value = self._posterior(x[0])
        squares = np.diag(covariance) + mean**2
        pairs = covariance * (np.outer(mean, mean) + covariance / 2) - np.diag(squares / 2)
        hessian = self.owners @ pairs @ self.owners.T
        return np.array([value]), (self.owners @ (1 - squares) / 2)[None], hessian[None]

    def oversmoothing(self, logs: Array, smooth: int) -> Array:
        """What the coefficients' covariance gains because one smooth may be rougher than chosen.

        That is the added mean squared error, averaged over the posterior of its smoothing
        parameter. The prior is uniform in the degrees of freedom.
        """
        own, scale = self.owners[smooth] > 0, np.exp(-logs @ self.owners / 2)
        rest = self.information[~own] * scale[~own, None]
        held = rest[:, ~own] * scale[~own] + np.eye(len(rest))
        along = np.eye(len(own))[:, own]
        along[~own] = -scale[~own, None] * (_inverse(held) @ rest[:, own])
        sizes, axes = np.linalg.eigh(self.information[own] @ along)
        if not sizes.max(initial=0) > 0:
            return np.zeros((len(self._moves),) * 2)
        sizes, along = np.maximum(sizes, 1e-14 * sizes[-1]), along @ axes
        pull, chosen = self.pull @ along, np.exp(logs[smooth])
        roughest = min(chosen, sizes[-1]) * np.exp(-2 * _FARTHEST)
        grid = np.geomspace(roughest, 1000 * sizes[-1], 300)[:, None]
        variances = 1 / (sizes + grid)
        marginal = (pull**2 * variances + np.log(grid * variances)).sum(axis=1) / 2
        prior = (sizes * grid * variances**2).sum(axis=1)
        weights = special.softmax(marginal + np.log(prior)) * (grid[:, 0] < chosen)
        added = variances - 1 / (sizes + chosen)
        error = np.diag(weights @ added) + (added.T * weights) @ added * np.outer(pull, pull)
        return (self._moves @ along) @ error @ (self._moves @ along).T

    def log_sizes(self, which: str) -> Array:
        """The log of each smooth's "max", "median" or "min" of ``sizes``."""
        own = (self.sizes[x > 0] if x.any() else np.ones(1) for x in self.owners)
        return np.log([getattr(np, which)(np.maximum(x, 1e-14 * x.max() + 1e-300)) for x in own])

    def best(self, logs: Array, lowest: Array, highest: Array) -> Array:
        """The maximum near ``logs``. A smooth goes to ``highest`` if that is as good."""
        # Where a smooth is straight the marginal likelihood is flat, and shows no way back.
        start = np.clip(np.minimum(logs, self.log_sizes("max")), lowest, highest)
        lower = np.maximum(start - _FARTHEST, lowest)
        found = maximize(self._objective, start[None], lower, highest, Stopping(50))
        best, value = found.x[0], self._posterior(found.x[0])[2]
        for chosen in np.eye(len(logs), dtype=bool):
            straight = np.where(chosen, highest, best)
            if (there := self._posterior(straight)[2]) > value - 1e-6:
                best, value = straight, there
        return best


def penalty_root(likelihood: Likelihood, smoothing: Array) -> Array:
    """A matrix R for which the penalty is half the squared length of R times the parameters."""
    return np.vstack([root * np.sqrt(x) for root, x in zip(likelihood.smooths, smoothing)])


def _directions(likelihood: Likelihood, root: Array) -> tuple[Array, Array]:
    """As columns, the changes that move one of ``b`` by 1, and those that move none.

    They are found part by part, since the parts have different units.
    """
    penalised, free = np.zeros(root.T.shape), []
    lengths = np.linalg.norm(root, axis=1)
    for part in likelihood.parts:
        rows = np.flatnonzero(root[:, part.params].any(axis=1))
        basis, upper = np.linalg.qr((root[rows, part.params].T / lengths[rows]), mode="complete")
        size = len(rows)
        penalised[part.params, rows] = (
            basis[:, :size] @ np.linalg.inv(upper[:size].T) / lengths[rows]
        )
        free.append(basis[:, size:])
    return penalised, linalg.block_diag(*free)


def _inverse(information: Array) -> Array:
    """Of the directions that have any information."""
    scale = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-300)
    sizes, axes = np.linalg.eigh(information * scale * scale[:, None])
    kept = axes[:, sizes > 1e-10] * scale[:, None]
    return (kept / sizes[sizes > 1e-10]) @ kept.T


def _without_negative(information: Array, sizes: Array) -> Array:
    """An inflated zero can have negative curvature, which counts as no information."""
    scale = np.sqrt(sizes + np.abs(np.diag(information))) + 1e-150
    values, axes = np.linalg.eigh(information / scale / scale[:, None])
    axes = axes * scale[:, None]
    return (axes * np.maximum(values, 0)) @ axes.T
