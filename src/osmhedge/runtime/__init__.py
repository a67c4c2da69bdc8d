"""Devices, jobs, and the version of the running code."""
