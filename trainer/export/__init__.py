"""The C header and its templates. May import any folder of the trainer but `paper`."""
