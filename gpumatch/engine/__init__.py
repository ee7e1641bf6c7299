"""The matcher's insides, which know rays only. Nothing here is public."""
