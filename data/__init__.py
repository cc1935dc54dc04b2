"""Tables shipped with the package, installed as `rmsens.data`."""
