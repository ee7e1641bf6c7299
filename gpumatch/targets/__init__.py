"""Cameras from photographs of a calibration target: its dots, their labels, and the fit."""
