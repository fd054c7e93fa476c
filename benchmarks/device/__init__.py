"""The parts of `device_report.py`."""
