"""Runs the cuda back end on a CPU: NVRTC's PTX translated to C, behind a strict
stand-in for CuPy.
"""
