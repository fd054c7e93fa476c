"""`DensityRegressor` against trees, forests and pretrained models."""
