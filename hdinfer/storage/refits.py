"""A refit's coefficients and their errors."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hdinfer._typing import Array
from hdinfer.design.drift import Drift
from hdinfer.design.effects import INTERCEPT, Layout
from hdinfer.fitting.covariance import Covariance, Kronecker, PerResponse, Stacked
from hdinfer.fitting.mixed.reml import Uncertainty
from hdinfer.fitting.refit import BandFit, Noise, Refit, Smooth
from hdinfer.storage.absent import needs_rows
from hdinfer.storage.families import family_record, stored_family
from hdinfer.storage.layouts import StoredLayout, layout_record
from hdinfer.storage.values import Record

#: The covariance between responses is kept for up to so many of them.
_FEW_RESPONSES = 200


def refit_record(refit: Refit, *, with_bands: bool) -> Record:
    layout, noise, responses = refit.layout, refit.noise, range(refit.coefficients.shape[1])
    return {
        "layout": layout_record(layout, with_histograms=with_bands),
        "coefficients": refit.coefficients,
        "covariance": _covariance_record(refit.covariance),
        "n_means": refit.residuals.shape[1],
        "df_resid": refit.df_resid,
        "family": family_record(refit.family),
        "noise": noise and noise._replace(drifts=list(map(_drift_record, noise.drifts)))._asdict(),
        "edf": refit.smooth and refit.edf,
        "band_fits": [[_band_record(layout, fit) for fit in refit.band_fits(own)] for own in responses],
    }


@dataclass(frozen=True)
class _StoredRefit(Refit):
    stored_noise: Noise | None = None

    @property
    def noise(self) -> Noise | None:
        return self.stored_noise


def stored_refit(record: Record) -> Refit:
    """It has no residuals, no likelihood and no tests of terms."""
    layout, noise, smooth = StoredLayout(record["layout"]), record["noise"], None
    if record["edf"] is not None:
        fits = [[_band_fit(layout, fit) for fit in own] for own in record["band_fits"]]
        smooth = Smooth(record["edf"], (), fits.__getitem__)
    absent: Any = None
    return _StoredRefit(
        layout,
        record["coefficients"],
        _covariance(record["covariance"]),
        residuals=np.empty((0, record["n_means"])),
        scale=absent,
        df_resid=record["df_resid"],
        likelihood=absent,
        regression=absent,
        family=stored_family(record["family"]),
        smooth=smooth,
        stored_noise=noise and Noise(noise["scale"], noise["variances"], list(map(_drift, noise["drifts"]))),
    )


def _covariance_record(covariance: Covariance) -> Record:
    record: Record
    if isinstance(covariance, Kronecker):
        between = covariance.between_responses() if len(covariance.scale) <= _FEW_RESPONSES else None
        record = {"kind": "shared", "matrix": covariance.unscaled, "scale": covariance.scale, "between": between}
    elif isinstance(covariance, Stacked):
        record = {"kind": "stacked", "matrix": covariance.matrix, "n_predictors": covariance.n_predictors}
    else:
        assert isinstance(covariance, PerResponse)
        fits = [
            {"matrix": own.covariance, "unseen": own.unseen, **own.uncertainty._asdict()} for own in covariance.fits
        ]
        record = {"kind": "mixed", "fits": fits}
    return record | {"df": covariance.df}


def _covariance(record: Record) -> Covariance:
    if record["kind"] == "stacked":
        return Stacked(record["matrix"], record["n_predictors"], record["df"])
    if record["kind"] == "shared":
        return _StoredKronecker(record["matrix"], np.empty(0), record["df"], record["scale"], record["between"])
    fits = [
        _Errors(own["matrix"], own["unseen"], Uncertainty(own["covariance"], own["slopes"], own["scale_df"]))
        for own in record["fits"]
    ]
    return PerResponse(fits, record["df"])


class _Errors(NamedTuple):
    covariance: Array
    unseen: Array
    uncertainty: Uncertainty


@dataclass(frozen=True)
class _StoredKronecker(Kronecker):
    variances: Array
    between: Array | None

    @property
    def scale(self) -> Array:
        return self.variances

    def between_responses(self) -> Array:
        if self.between is None:
            raise needs_rows(f"The covariance between over {_FEW_RESPONSES} responses", "Pass response= for one block.")
        return self.between


def _band_record(layout: Layout, fit: BandFit) -> Record:
    """Additive curves have no contrasts, so only their own blocks are kept, in the centred columns."""
    if layout.baseline is not None:
        return fit._asdict()
    owners, is_level = layout.owners, layout.owners == INTERCEPT
    is_kept = (owners == owners[:, None]) | is_level | is_level[:, None]
    covariance = np.where(is_kept, layout.to_centred @ fit.covariance @ layout.to_centred.T, 0.0)
    return {"coefficients": fit.coefficients, "covariance": covariance}


def _band_fit(layout: Layout, record: Record) -> BandFit:
    covariance = record["covariance"]
    if layout.baseline is None:
        covariance = np.linalg.solve(layout.to_centred, np.linalg.solve(layout.to_centred, covariance).T)
    return BandFit(record["coefficients"], covariance)


def _drift_record(drift: Drift | None) -> Any:
    return drift and {name: getattr(drift, name) for name in ("source", "knots", "covariance", "strays")}


def _drift(record: Record | None) -> Drift | None:
    if record is None:
        return None
    no_errors = np.empty(0)
    return Drift(**record, errors=no_errors, scale_errors=no_errors, n_parameters=0, ratio=None, added_squares=0.0)
