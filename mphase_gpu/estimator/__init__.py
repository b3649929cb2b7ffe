"""PhaseDecoder and the public functions, with frames in and out."""
