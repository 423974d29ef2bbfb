"""One model fitted to many data sets: `infer_each`, and calibration by simulation."""
