"""The tensor and model files of other programs. `detection` tells them apart and calls the reader."""
