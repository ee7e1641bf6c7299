"""The one pipeline behind Python's verbs for recordings, and behind the commands.

1. Open the input: ``sources``, and ``footage`` for images.
2. Prepare, which is to learn once what holds for the whole recording: ``preparation``.
3. Process: ``runner`` takes the frames through a verb's ``work``, which is that of ``match_work``,
   ``reconstruct_work`` or ``track_work``.
"""
