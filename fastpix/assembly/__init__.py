"""Element kernels, pixel buffers, loads and sensors."""
