"""Many frames of one field, measured with one list of stars. Start at `run.py`."""
