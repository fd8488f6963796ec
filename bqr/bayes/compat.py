"""The differences between ArviZ 0.23, which goes with PyMC 5, and ArviZ 1, which goes with PyMC 6."""

import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

__all__ = ["az", "inference_data"]


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """What the installed ArviZ reads: an `InferenceData`, or an `xarray.DataTree`."""
    return az.InferenceData(**groups) if az.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
