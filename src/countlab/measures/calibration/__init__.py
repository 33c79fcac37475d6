"""Test samplers by simulation-based calibration (Talts and others 2018; Modrak and others 2023)."""
