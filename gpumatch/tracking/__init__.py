"""Tracking, after Shake-The-Box (Schanz, Gesemann & Schröder, Exp. Fluids 57, 2016).

``linker`` has the steps of one frame, and ``passes`` takes it forwards and backwards through a
segment of frames; ``double_pulse`` does that for pairs. ``prediction`` makes the motion local.
``shake_the_box`` finds the predicted particles in images. ``segments`` cuts a long recording up and
joins the tracks again, ``finishing`` smooths them, and ``losses`` tells where there are none.
"""
