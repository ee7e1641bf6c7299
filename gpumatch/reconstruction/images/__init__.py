"""One camera's images in 2D: their background, noise, spots and blobs."""
