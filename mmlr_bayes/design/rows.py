"""The arrays that every kernel works from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mmlr_bayes._helpers.types import Floats, Ints, Mask
from mmlr_bayes.chain.jumps import ANY
from mmlr_bayes.chain.labels import UNSEEN
from mmlr_bayes.chain.rate_law import RateError, RateLaw
from mmlr_bayes.chain.spans import Spans
from mmlr_bayes.chain.tallies import count_mean, hidden, sample_sojourns, sample_tallies, tally_cov
from mmlr_bayes.design.layout import Layout


@dataclass(frozen=True, eq=False)
class Rows:
    """Validated rows: response, regressors, centred noise regressors, and the chain's part.

    `measured` holds the sojourns when they are known. `y` is NaN on rows to be predicted. `group`
    numbers the groups of rows that may be dependent, from 0. `offset` is added to each xβ. `level`
    numbers the rows' units, if those have levels. A method that takes `levels` wants one for each
    row, with the leading axes of `theta`. Without them, every level counts as zero.
    """

    layout: Layout
    y: Floats
    x: Floats
    z: Floats
    spans: Spans
    measured: Floats | None = None
    group: Ints | None = None
    rate_error: RateError | None = None
    offset: Floats | None = None
    level: Ints | None = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, rows: Any) -> Rows:
        """Select rows by slice, mask or position. The rates count as known for them."""
        return Rows(
            layout=self.layout,
            y=self.y[rows],
            x=self.x[rows],
            z=self.z[rows],
            spans=self.spans.take(rows),
            measured=None if self.measured is None else self.measured[rows],
            group=None if self.group is None else pd.factorize(self.group[rows])[0],
            offset=None if self.offset is None else self.offset[rows],
            level=None if self.level is None else self.level[rows],
        )

    def at_levels(self, levels: Floats) -> Rows:
        """Take a level for each row as known."""
        offset = levels if self.offset is None else self.offset + levels
        known = replace(self, offset=offset, level=None)
        vars(known).update(vars(self) | vars(known))  # Nothing that is cached depends on these.
        return known

    @cached_property
    def constant(self) -> Floats:
        """The coefficients of the terms that add up to 1, as an intercept does."""
        return np.asarray(np.linalg.lstsq(self.x, np.ones(len(self)), rcond=None)[0])

    def for_average(self, theta: Floats, sign: int = 1) -> Floats:
        """Give fitted vectors the average unit's coefficients. A `sign` of -1 undoes that.

        Under a log link, levels multiply the drifts by exp(spread² / 2) on average.
        """
        layout = self.layout
        if layout.varying is None:
            return theta
        shift = layout.link.mean_shift(theta[..., layout.spread] ** 2)
        return np.asarray(theta + sign * shift * self.unit_rise)

    @property
    def unit_rise(self) -> Floats:
        """The change in the parameters that adds 1 to every xβ."""
        rise = np.zeros(self.layout.size)
        rise[self.layout.cells] = self.constant[:, None]
        return rise

    @property
    def duration(self) -> Floats:
        """The length of each row."""
        return self.spans.duration

    @property
    def latent(self) -> bool:
        """Whether the sojourns are uncertain."""
        return self.measured is None and self.spans.n_states > 1

    @property
    def rate_law(self) -> RateLaw | None:
        """The law of the rates, if they are uncertain and that bears on these rows."""
        error = self.rate_error
        return error.law if error and self.latent and len(error.law.cells) else None

    @property
    def sojourn_mean(self) -> Floats:
        """E[T], shape (rows, states)."""
        return self.spans.mean if self.measured is None else self.measured

    def sample_sojourns(self, rng: np.random.Generator, draws: int) -> Floats:
        """Draw T from the chain alone, shape (draws, rows, states)."""
        if self.latent:
            return sample_sojourns(self.spans, rng, draws)
        return np.repeat(self.sojourn_mean[None], draws, axis=0)

    @property
    def _expected_counts(self) -> Floats:
        spans = self.spans
        lumps = self.layout.lumps
        if self.measured is None or spans.generator.any() or not lumps:
            return count_mean(spans, self.layout.marks)
        # Measured sojourns may come without rates. Then only an exact entry has a known count.
        source, target = np.transpose(lumps)
        known = (source == ANY) & np.isin(target, spans.scheme.ends.exact)
        end = spans.end[:, None]
        return np.where(known & (end != UNSEEN), end == target, 0.5)

    @cached_property
    def hidden(self) -> Mask:
        """The lumps whose counts the rows' ends do not show."""
        return hidden(self._expected_counts)

    @cached_property
    def counts(self) -> Floats:
        """The expected count of each lump, shape (rows, lumps)."""
        counts = self._expected_counts
        return np.where(self.hidden, counts, counts.round())

    @property
    def tally_mean(self) -> Floats:
        """E[T], followed by those counts."""
        mean = self.sojourn_mean
        return np.hstack([mean, self.counts]) if self.layout.lumps else mean

    @cached_property
    def tally_cov(self) -> Floats:
        """The covariance of hidden sojourns, and of the counts if any of those is hidden."""
        return tally_cov(self.spans, self.layout.marks) if self.hidden.any() else self.spans.cov

    def sample_tallies(self, rng: np.random.Generator, draws: int) -> Floats:
        """Draw T from the chain alone, with the counts if any of those is hidden."""
        if self.hidden.any():
            return sample_tallies(self.spans, self.layout.marks, rng, draws)[0]
        return self.sample_sojourns(rng, draws)

    @property
    def weight_time(self) -> Floats:
        """The duration, plus the rows' mean duration for each lump that is expected.

        Rows are weighted by one over this, or a day that ends in death would have all the say.
        """
        if not self.layout.lumps:
            return self.duration
        return np.asarray(self.duration + self.duration.mean() * self.counts.sum(axis=1))

    def by_coefficient(self, by_tally: Floats) -> Floats:
        """Apply the chain rule to the coefficients, row by row, from each state's xβ and each lump.

        Without columns for the lumps, theirs are zero.
        """
        layout = self.layout
        m = self.spans.n_states
        product = self.x[:, :, None] * by_tally[:, None, :m]
        product = product.reshape(len(self), len(layout.expansion))
        if layout.shared or layout.inactive or layout.lumps:
            product = product @ layout.expansion
        if by_tally.shape[1] > m:
            product[:, layout.lump] = by_tally[:, m:]
        return np.asarray(product)

    def drift(self, theta: Floats, levels: Floats | None = None) -> Floats:
        """The rate in each state, shape (..., rows, states)."""
        predictor = self.x @ theta[..., self.layout.cells]
        if self.offset is not None:
            predictor += self.offset[:, None]
        if levels is not None:
            predictor += levels[..., None]
        return np.asarray(self.layout.over_states(self.layout.link.inverse(predictor)))

    def lumps(self, theta: Floats) -> Floats:
        """The amount of each lump, shape (..., lumps)."""
        return np.asarray(self.layout.link.inverse(theta[..., self.layout.lump]))

    def amounts(self, theta: Floats, levels: Floats | None = None) -> Floats:
        """What a unit of each tally adds to y: the drifts, followed by the lumps."""
        drift = self.drift(theta, levels)
        if not self.layout.lumps:
            return drift
        lumps = self.lumps(theta)[..., None, :] * np.ones((len(self), 1))
        return np.concatenate([drift, lumps], axis=-1)

    @property
    def seen_counts(self) -> Floats:
        """The counts that the ends show, for each unit of time; zero for a hidden lump."""
        return np.asarray(self.counts * ~self.hidden / self.sojourn_mean.sum(axis=1, keepdims=True))

    def full_drift(self, theta: Floats, levels: Floats | None = None) -> Floats:
        """The drift, with the lumps that are seen spread over all of a row's time."""
        drift = self.drift(theta, levels)
        if not self.layout.lumps:
            return drift
        return drift + (self.lumps(theta) @ self.seen_counts.T)[..., None]

    def mean(self, theta: Floats, levels: Floats | None = None) -> Floats:
        """E[y], shape (..., rows)."""
        amounts = self.amounts(theta, levels)
        return np.asarray(np.einsum("...nm,nm->...n", amounts, self.tally_mean))

    @property
    def free_response(self) -> Floats:
        """The response, less what a Gaussian model's offset adds to its mean."""
        if self.offset is None or self.layout.link.is_log:
            return self.y
        return np.asarray(self.y - self.offset * (self.sojourn_mean @ self.layout.live))

    def mean_slopes(self, theta: Floats) -> Floats:
        """The derivative of E[y] in the coefficients, shape (rows, coefficients)."""
        slope = self.layout.link.slope(self.amounts(theta))
        return self.by_coefficient(self.tally_mean * slope)

    def level_slopes(self, theta: Floats) -> Floats:
        """The derivative of E[y] in something that is added to every xβ, shape (rows,)."""
        slope = self.layout.link.slope(self.drift(theta))
        return np.asarray((self.sojourn_mean * slope) @ self.layout.live)

    def sigma(self, theta: Floats) -> Floats:
        """The noise over a unit of time, shape (..., rows, 1 or active states)."""
        factor = np.exp(theta[..., self.layout.noise] @ self.z.T)
        return factor[..., None] * theta[..., None, self.layout.sigma]

    def given(
        self, theta: Floats, tallies: Floats, levels: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Return what the family needs to know of y given the path: its mean, σ and σ's time.

        If every count is seen, the sojourns will do for the `tallies`.
        """
        m = self.spans.n_states
        if tallies.shape[-1] > m:
            amounts = self.amounts(theta, levels)
        else:
            amounts = self.full_drift(theta, levels)
        mean = np.einsum("...j,...j->...", amounts, tallies)
        return mean, self.sigma(theta), self._noisy(tallies[..., :m])

    @property
    def noise_time(self) -> Floats:
        """The expected time for which each σ acts, shape (rows, 1 or active states)."""
        return self._noisy(self.sojourn_mean)

    @property
    def idle(self) -> Mask:
        """The rows whose response can only be 0, as for one period in an inactive state."""
        layout = self.layout
        if not (layout.inactive and layout.silent_when_inactive):
            return np.zeros(len(self), dtype=bool)
        amounts = np.append(layout.live, np.ones(len(layout.lumps), dtype=bool))
        return np.asarray(~self.tally_mean[:, amounts].any(axis=1))

    @property
    def may_lack_noise(self) -> bool:
        """Whether some row could spend all its time where no σ acts."""
        stays = np.multiply(*self.spans.end_weights(~self.layout.live)) > 0
        return self.layout.noise_by_state and self.latent and bool(stays.any())

    @cached_property
    def noisy(self) -> Mask:
        """The states in which noise accumulates.

        One σ for all states acts in the inactive ones too, but it stops at a death: in an inactive
        state that is never left.
        """
        layout = self.layout
        generator = self.spans.generator
        if layout.noise_by_state:
            return layout.live
        # Measured sojourns may come without rates, and then no state is known to absorb.
        if not (layout.inactive and layout.family.normal and generator.any()):
            return np.ones(len(generator), dtype=bool)
        return np.asarray(layout.live | (np.diag(generator) < 0))

    @cached_property
    def living(self) -> Floats | None:
        """The share of each row that is expected to pass before a death, unless all of it does."""
        if self.layout.noise_by_state or self.noisy.all():
            return None
        share = 1 - self.sojourn_mean[:, ~self.noisy].sum(axis=1) / self.duration
        # A fitted row that is spent wholly after a death would have no density without noise.
        share[(share < 1e-12) & ~np.isnan(self.y)] = 1
        return share if (share < 1).any() else None

    def _noisy(self, sojourns: Floats) -> Floats:
        if self.layout.noise_by_state:
            return sojourns[..., self.noisy]
        time = self.duration[:, None]
        if self.living is None:
            return time
        alive = sojourns[..., self.noisy].sum(axis=-1, keepdims=True)
        return np.where(self.living[:, None] < 1, alive, time)
