"""Report notebooks shipped with the package, installed as `rmsens.reports`."""
