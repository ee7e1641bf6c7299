"""Matching, which knows rays only. ``engine`` has its steps, and ``gpumatch.matcher`` its verbs."""
