"""The device report: `python -m benchmarks.device.run`."""
