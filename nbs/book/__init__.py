"""The chapters of the book as notebooks, installed as `rmsens.chapters`."""
