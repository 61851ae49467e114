"""Reading and writing files safely. Nothing here knows about waveforms or detectors."""
