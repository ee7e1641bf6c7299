"""Files of images, and which image is which camera's in which frame."""
